# The four panels of arXiv 2303.11273, from the authors' own seed.
name: journal
residual: 1e-6
methods:
  - {label: forward step, solver: forward_step, step: uniform}
  - {label: forward-backward, solver: forward_backward, step: uniform}
  - {label: Peaceman-Rachford, solver: peaceman_rachford, step: uniform}
panels:
  - {title: "γ = 0.9, ReLU", recipe: journal, seed: 42, gamma: 0.9}
  - {title: "γ = 0.9, LeakyReLU 0.1", recipe: journal, seed: 42, gamma: 0.9, activation: leaky_relu}
  - {title: "γ = −1, ReLU", recipe: journal, seed: 42, gamma: -1}
  - {title: "γ = −1, LeakyReLU 0.1", recipe: journal, seed: 42, gamma: -1, activation: leaky_relu}
