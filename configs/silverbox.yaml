# A circuit that rings like a mass on a stiffening spring, tested on the benchmark's multisine record.
# docs/series-results.md has its file.
seed_everything: 0
model:
  layers:
    - {type: linear, width: 16}
    - {type: rnn, width: 8, activation: identity, oscillate: true}
    - {type: linear, width: 16, activation: gelu}
    - {type: residual, span: 2}
    - {type: rnn, width: 8, activation: identity, oscillate: true}
    - {type: linear, width: 16, activation: gelu}
    - {type: residual, span: 2}
    - {type: rnn, width: 8, activation: identity, oscillate: true}
    - {type: linear, width: 16, activation: gelu}
    - {type: residual, span: 2}
    - {type: rnn, width: 8, activation: identity, oscillate: true}
    - {type: linear, width: 16, activation: gelu}
    - {type: residual, span: 2}
  linear_order: 0
  lr: 0.04
data:
  name: series
  root: data/silverbox.csv
  inputs: V1
  target: V2
  rows: "40650:105712"
  test_rows: "105712:127400"
  val_share: 0.1
  steps_per_epoch: 250
trainer:
  max_epochs: 10
