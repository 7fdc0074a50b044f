# One dense equilibrium layer of 100 units, trained on interval bounds to be certified at ε = 0.1. No augmentation.
seed_everything: 0
model:
  layers:
    - {type: dense, width: 100, gamma: 0.9, activation: hardtanh, constraint: diagonal, eta: learn, tol: 1e-3}
  lr: 3e-3
  weight_decay: 0.1
  label_smoothing: 0.0
  epsilon: 0.1
  ramp_start: 0.0
  ramp_end: 0.3
data:
  name: mnist
  val_size: 5000
trainer:
  max_epochs: 15
  check_val_every_n_epoch: 5
