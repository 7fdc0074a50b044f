# A circuit with a diode between two filters, on the benchmark's own split. docs/series-results.md has its file.
seed_everything: 0
model:
  layers:
    - {type: linear, width: 24}
    - {type: rnn, width: 12, activation: identity, oscillate: true}
    - {type: linear, width: 24, activation: gelu}
    - {type: residual, span: 2}
    - {type: rnn, width: 12, activation: identity, oscillate: true}
    - {type: linear, width: 24, activation: gelu}
    - {type: residual, span: 2}
    - {type: rnn, width: 12, activation: identity, oscillate: true}
    - {type: linear, width: 24, activation: gelu}
    - {type: residual, span: 2}
  linear_order: 0
  lr: 0.03
  weight_decay: 0.0
data:
  name: series
  root: data/wiener_hammerstein.csv
  inputs: uBenchMark
  target: yBenchMark
  rows: "5200:105200"
  test_rows: "105200:184000"
  val_share: 0.1
  steps_per_epoch: 350
trainer:
  max_epochs: 10
