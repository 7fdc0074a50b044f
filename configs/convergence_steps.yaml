# One step for all units against one for each, on the problems of arXiv 2303.11273.
name: steps
residual: 1e-6
methods:
  - {label: "forward step, uniform", solver: forward_step, step: uniform}
  - {label: "forward-backward, uniform", solver: forward_backward, step: uniform}
  - {label: "Peaceman-Rachford, uniform", solver: peaceman_rachford, step: uniform}
  - {label: "forward step, per unit", solver: forward_step, step: per_unit}
  - {label: "forward-backward, per unit", solver: forward_backward, step: per_unit}
  - {label: "Peaceman-Rachford, per unit", solver: peaceman_rachford, step: per_unit}
panels:
  - {title: "γ = 0.9, ReLU", recipe: journal, seed: 42, gamma: 0.9}
  - {title: "γ = 0.9, LeakyReLU 0.1", recipe: journal, seed: 42, gamma: 0.9, activation: leaky_relu}
  - {title: "γ = −1, ReLU", recipe: journal, seed: 42, gamma: -1}
  - {title: "γ = −1, LeakyReLU 0.1", recipe: journal, seed: 42, gamma: -1, activation: leaky_relu}
