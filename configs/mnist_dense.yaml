# One dense equilibrium layer of 100 units on all of MNIST, with no augmentation.
seed_everything: 0
model:
  layers:
    - {type: dense, width: 100, gamma: 0.95, eta: learn, tol: 1e-3}
  lr: 1e-2
  weight_decay: 0.1
  label_smoothing: 0.1
data:
  name: mnist
  val_size: 0  # the settings were chosen with 10,000 images held out
trainer:
  max_epochs: 25
