# Minesweeper, with eight residual blocks. docs/data.md says where to get the file.
seed_everything: 0
model:
  layers:
    - {type: linear, width: 16}
    # The useful neighbours are close, and a low gamma makes each solve short.
    - {type: layer_norm}
    - &graph {type: graph, width: 16, gamma: 0.5, eta: learn, tol: 3e-2, batch_norm: true}
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
    - *graph
    - {type: linear, width: 16}
    - {type: dropout, p: 0.2}
    - {type: residual, span: 4}
    - {type: layer_norm}
  lr: 0.04
  monitor: auc
data:
  name: graph
  root: data/minesweeper.npz
  split: 0
  steps_per_epoch: 25
trainer:
  max_epochs: 12
