# Three convolutions, the last with feedback, and a dense layer, trained on interval bounds to be certified at ε = 0.1.
seed_everything: 0
model:
  layers:
    # Before normalisation, these are the pixel values 0.25 and 0.65. Most pixels are nearly black or white, so a
    # change of ε leaves them outside this range and has no effect.
    - {type: clamp, low: 0.4, high: 1.7}
    - {type: conv, width: 16, kernel_size: 5, stride: 2, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, batch_norm: true, recurrent: false}
    - {type: conv, width: 32, stride: 2, batch_norm: true, gamma: 0.9, eta: learn, tol: 1e-2}
    - {type: dense, width: 256, batch_norm: true, recurrent: false}
  init: interval
  sparse_steps: true
  lr: 1e-2
  weight_decay: 0.01
  label_smoothing: 0.0
  epsilon: 0.1
  epsilon_factor: 1.5
  ramp_start: 0.0
  ramp_end: 0.3
data:
  name: mnist
  val_size: 5000
  shift: 1
trainer:
  max_epochs: 56
  gradient_clip_val: 1.0
  check_val_every_n_epoch: 14
