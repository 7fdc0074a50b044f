"""Polyak's heavy ball: the forward step, plus a share of the last move."""

from dataclasses import dataclass

import torch_nemo as nemo


@dataclass(frozen=True)
class HeavyBall(nemo.Solver):
    momentum: float = 0.3

    def start(self, problem, x0, warm):
        alpha = 1 / max(1, problem.F.diag_lipschitz)  # This is the forward step's largest proved step.

        def update(state):
            x, previous = state
            return x - alpha * problem.residual(x) + self.momentum * (x - previous), x

        return nemo.solvers.Iteration((x0, x0), update, read=lambda state: state[0])
