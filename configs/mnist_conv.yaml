# Three convolutional equilibrium layers on all of MNIST. Training images are shifted by up to 2 pixels.
seed_everything: 0
model:
  layers:
    - {type: conv, width: 24, stride: 2, eta: learn, tol: 1e-2}
    - {type: batch_norm}
    - {type: conv, width: 40, stride: 2, eta: learn, tol: 1e-2}
    - {type: batch_norm}
    - {type: conv, width: 48, stride: 2, eta: learn, tol: 1e-2}
    - {type: batch_norm}
  lr: 1e-2
  weight_decay: 0.05
  label_smoothing: 0.1
data:
  name: mnist
  val_size: 2000
  shift: 2
trainer:
  max_epochs: 12
