# Which cells can be reached from a marked one? Trained on 10×10 mazes, and tested on 100×100 ones.
seed_everything: 0
model:
  layers:
    - {type: graph, width: 8, aggr: max, gamma: 0.999, eta: learn}
  monitor: balanced_accuracy
data:
  name: mazes
  side: 10
  test_side: 100
trainer:
  max_epochs: 30
