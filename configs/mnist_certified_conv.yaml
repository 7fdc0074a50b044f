# Three convolutions under a dense equilibrium layer, trained on interval bounds to be certified at ε = 0.1.
# No augmentation.
seed_everything: 0
model:
  layers:
    # A recurrence on the feature maps would take most of an epoch's time.
    - {type: conv, width: 16, kernel_size: 5, stride: 2, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, stride: 2, batch_norm: true, recurrent: false}
    - {type: dense, width: 256, batch_norm: true, gamma: 0.5, tol: 1e-2}
  init: interval
  lr: 4e-3
  weight_decay: 0.01
  label_smoothing: 0.0
  epsilon: 0.1
  epsilon_factor: 1.5
  ramp_start: 0.0
  ramp_end: 0.5
data:
  name: mnist
  val_size: 5000
trainer:
  max_epochs: 18
  gradient_clip_val: 1.0
  check_val_every_n_epoch: 9
