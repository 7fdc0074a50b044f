# Minesweeper, with residual blocks. docs/training.md says where to get the file.
seed_everything: 0
model:
  layers:
    - {type: linear, width: 32}
    - {type: layer_norm}
    - {type: graph, width: 32, eta: learn, tol: 1e-2}
    - {type: linear, width: 32}
    - {type: residual, span: 3}
    - {type: layer_norm}
    - {type: graph, width: 32, eta: learn, tol: 1e-2}
    - {type: linear, width: 32}
    - {type: residual, span: 3}
    - {type: layer_norm}
  monitor: auc
data:
  name: graph
  root: data/minesweeper.npz
  split: 0
trainer:
  max_epochs: 30
