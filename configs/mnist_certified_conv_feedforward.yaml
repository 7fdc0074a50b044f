# mnist_certified_conv.yaml with A = 0.
seed_everything: 0
model:
  layers:
    - {type: conv, width: 16, kernel_size: 5, stride: 2, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, stride: 2, batch_norm: true, recurrent: false}
    - {type: dense, width: 256, batch_norm: true, recurrent: false}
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
