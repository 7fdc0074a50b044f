# One dense equilibrium layer of 100 units on all of MNIST. It has dropout on its input, and no augmentation.
seed_everything: 0
model:
  layers:
    - {type: dropout, p: 0.15}
    - {type: dense, width: 100, gamma: 0.95, tol: 1e-3}
  lr: 3e-3
  weight_decay: 0.15
  label_smoothing: 0.02
data:
  name: mnist
  val_size: 0  # the settings were chosen with 10,000 images held out
trainer:
  max_epochs: 18
