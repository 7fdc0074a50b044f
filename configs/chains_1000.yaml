# Chains of 1,000 nodes, of which only the first shows the class.
seed_everything: 0
model:
  layers:
    # A bias would add up along the chain, and drown the signal.
    - {type: graph, width: 16, gamma: 0.9999, tol: 1e-4, bias: false}
  lr: 0.03
data:
  name: chains
  length: 1000
trainer:
  max_epochs: 4
