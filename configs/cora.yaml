# Cora, with one layer. docs/training.md says where to get the file.
seed_everything: 0
model:
  layers:
    - {type: dropout, p: 0.8}
    - {type: graph, width: 64, aggr: symmetric, gamma: 0.9, tol: 3e-2}
    - {type: dropout, p: 0.5}
  lr: 0.01
  weight_decay: 1.0
  label_smoothing: 0.2
data:
  name: graph
  root: data/cora.npz
  steps_per_epoch: 2
trainer:
  max_epochs: 25
