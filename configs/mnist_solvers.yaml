# The base of the study of the paper's three solvers against gamma, which docs/studies.md runs.
model:
  layers:
    # With check_every: 1, the logged steps are the least that meet the tolerance.
    - {type: dense, width: 100, solver: {name: forward_backward, check_every: 1}}
  lr: 3e-3
data:
  name: mnist
trainer:
  max_epochs: 3
