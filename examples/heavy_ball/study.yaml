# The heavy ball in my_solvers.py beside the paper's three methods, on the paper's problem.
name: heavy_ball
backward: true
methods:
  - {label: forward step, solver: {name: forward_step, step: uniform}}
  - {label: forward-backward, solver: {name: forward_backward, step: uniform}}
  - {label: Peaceman-Rachford, solver: {name: peaceman_rachford, step: uniform}}
  - label: 'heavy ball, $\beta = 0.3$'
    solver: {class_path: my_solvers.HeavyBall, init_args: {momentum: 0.3}}
panels:
  - {title: The paper's problem, activation: leaky_relu, non_negative: true}
