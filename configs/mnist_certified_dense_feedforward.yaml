# mnist_certified_dense.yaml with A = 0, and with the rate and the clean weight that suit that on validation data.
seed_everything: 0
model:
  layers:
    - {type: dense, width: 100, activation: hardtanh, batch_norm: true, recurrent: false}
  init: interval
  lr: 1e-2
  weight_decay: 0.01
  label_smoothing: 0.0
  epsilon: 0.1
  ramp_start: 0.0
  ramp_end: 0.3
  attack_steps: 1
  clean_weight: 0.2
data:
  name: mnist
  val_size: 5000
  batch_size: 256
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 15
