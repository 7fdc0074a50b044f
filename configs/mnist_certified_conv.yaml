# A convolutional network, trained on interval bounds to be certified at ε = 0.1.
# Training images are shifted by up to 1 pixel.
seed_everything: 0
model:
  layers:
    # A recurrence on the largest feature map would more than double the time of an epoch.
    - {type: conv, width: 32, stride: 2, recurrent: false}
    - {type: conv, width: 32, stride: 2, gamma: 0.5, tol: 1e-2}
    - {type: dense, width: 256, gamma: 0.5, tol: 1e-2}
    - {type: dense, width: 256, gamma: 0.5, tol: 1e-2}
  lr: 3e-3
  weight_decay: 0.01
  label_smoothing: 0.0
  epsilon: 0.1
  epsilon_factor: 1.5
  ramp_start: 0.0
  ramp_end: 0.4
data:
  name: mnist
  val_size: 5000
  shift: 1
trainer:
  max_epochs: 42
  gradient_clip_val: 1.0
  check_val_every_n_epoch: 21
