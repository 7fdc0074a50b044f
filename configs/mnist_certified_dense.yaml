# One dense equilibrium layer of 100 units, trained to be certified at ε = 0.1. No augmentation.
# The loss is half that of an attack, and half that of the interval bounds.
seed_everything: 0
model:
  layers:
    - {type: dense, width: 100, activation: hardtanh, batch_norm: true, gamma: 0.9, constraint: diagonal, eta: learn, tol: 1e-3}
  init: interval
  lr: 5e-3
  weight_decay: 0.01
  label_smoothing: 0.0
  epsilon: 0.1
  ramp_start: 0.0
  ramp_end: 0.3
  attack_steps: 1
  clean_weight: 0.5
data:
  name: mnist
  val_size: 5000
  batch_size: 256
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 15
