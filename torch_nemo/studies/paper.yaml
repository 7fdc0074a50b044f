# The figure of arXiv 2204.01877. This is what `torch-nemo convergence` draws by default.
name: paper
caption: Every method converges at its proved rate or faster, and Peaceman-Rachford at its largest step is the fastest.
residual: 1e-10
methods:
  - {label: forward step, solver: forward_step, step: uniform}
  - {label: forward-backward, solver: forward_backward, step: uniform}
  - {label: "Peaceman-Rachford, step 1/9", solver: peaceman_rachford, step: 0.1111111111111111}
  - {label: "Peaceman-Rachford, step α", solver: peaceman_rachford, step: uniform}
panels:
  - title: A quick problem (signed entries)
    activation: leaky_relu
  - title: A slow problem (non-negative entries)
    activation: leaky_relu
    non_negative: true
