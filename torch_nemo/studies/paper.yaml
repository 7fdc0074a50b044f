# The figure of arXiv 2204.01877. This is what `torch-nemo convergence` draws by default.
name: paper
caption: >-
  There are two instances because the paper's recipe, as written, does not give the μ₂ and α that the paper
  reports. It does when the entries of A are made non-negative before the projection (Bu + b is too, here).
  That the authors did so is our inference.
residual: 1e-10
methods:
  - {label: forward step, solver: forward_step, step: uniform}
  - {label: forward-backward, solver: forward_backward, step: uniform}
  - {label: "Peaceman-Rachford, step 1/9", solver: peaceman_rachford, step: 0.1111111111111111}
  - {label: "Peaceman-Rachford, step α", solver: peaceman_rachford, step: uniform}
panels:
  - title: Signed entries, as written
    activation: leaky_relu
    remark: "the paper: α = 0.9015, μ₂ = 1.0034"
  - title: Non-negative entries
    activation: leaky_relu
    non_negative: true
    remark: "the paper: α = 0.9015, μ₂ = 1.0034"
