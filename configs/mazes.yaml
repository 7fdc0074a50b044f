# Which cells can be reached from a marked one? Trained on 10×10 mazes, and tested on 100×100 ones.
seed_everything: 0
model:
  layers:
    # With no bias, a cell that the signal cannot reach stays at zero. With hardtanh, the signal saturates
    # instead of growing for 1 / (1 − gamma) steps. It then hardly fades, so a loose tolerance is enough.
    - {type: graph, width: 8, aggr: max, gamma: 0.99999, tol: 1e-2, bias: false, activation: hardtanh}
  lr: 0.3  # large steps bring the passing weight to its limit, so that a signal survives thousands of hops
  monitor: balanced_accuracy
  warm_start: false  # at this gamma and tol, a stale equilibrium would pass for the new one
data:
  name: mazes
  side: 10
  test_side: 100
trainer:
  max_epochs: 10
