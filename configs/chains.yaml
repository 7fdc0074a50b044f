# Chains of 100 nodes, of which only the first shows the class. The layer is at its defaults.
seed_everything: 0
model:
  layers:
    - {type: graph, width: 16}
data:
  name: chains
  length: 100
trainer:
  max_epochs: 20
