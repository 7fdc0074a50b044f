# Cora, with one layer. docs/data.md says where to get the file.
seed_everything: 0
model:
  layers:
    - {type: dropout, p: 0.6}
    - {type: graph, width: 64, aggr: symmetric, gamma: 0.9, tol: 1e-2}
    - {type: dropout, p: 0.6}
data:
  name: graph
  root: data/cora.npz
trainer:
  max_epochs: 15
