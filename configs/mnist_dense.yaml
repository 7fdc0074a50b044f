# One dense equilibrium layer of 100 units on all of MNIST, with no augmentation.
seed_everything: 0
model:
  layers:
    - type: dense
      width: 100
      gamma: 0.95
      eta: learn
      tol: 1e-3
  lr: 3e-3
  weight_decay: 0.01
  label_smoothing: 0.05
data:
  name: mnist
  batch_size: 128
  val_size: 2000
trainer:
  max_epochs: 15
