# Two water tanks that overflow, on the benchmark's own split. docs/series-results.md has its file.
# The record has only 1,024 rows, so all of them train. The settings were chosen by cross-validation on them.
seed_everything: 0
model:
  layers:
    - {type: rnn, width: 8, activation: hardtanh, shortest_tau: 5}
  linear_order: 0
  lr: 0.03
  weight_decay: 0.15
  warm_up: 0.0
data:
  name: series
  root: data/cascaded_tanks.csv
  inputs: uEst
  target: yEst
  test_columns: uEst=uVal,yEst=yVal
  val_share: 0.0
  window: 1024
  batch_size: 1
  steps_per_epoch: 100
trainer:
  max_epochs: 5
