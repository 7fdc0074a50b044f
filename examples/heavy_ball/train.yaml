# One dense layer on MNIST, solved forward and backward by the heavy ball in my_solvers.py.
model:
  layers:
    - type: dense
      width: 100
      tol: 1e-3
      solver: {class_path: my_solvers.HeavyBall, init_args: {momentum: 0.3, check_every: 1}}
  lr: 3e-3
data:
  name: mnist
trainer:
  max_epochs: 3
