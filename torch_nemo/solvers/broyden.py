"""Broyden's method with limited memory, for each sample apart."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nemo.errors import check_count
from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.samples import Samples
from torch_nemo.solvers.base import Guarantee, Solver
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.safeguard import Envelope
from torch_nemo.solvers.wrapper import plain_solver


@dataclass(frozen=True)
class Broyden(Solver):
    """A quasi-Newton method: it learns the inverse Jacobian from its own steps, with one evaluation for each.

    An update that would divide by nearly zero is skipped, and a step that does harm is replaced by a plain
    one, so it converges wherever plain steps do.

    Args:
        memory: How many rank-one updates it keeps. Each is two copies of the state.

    >>> import torch_nemo as nemo
    >>> nemo.fixed_point(torch.cos, torch.zeros(1), solver=Broyden(memory=5)).x.round(decimals=3)
    tensor([0.7390])
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "memory", check_count("memory", self.memory))

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        # A cell's plain step is damped by a half, and the undamped one is the better first guess.
        plain = plain_solver(problem).start(problem, x0, warm)
        if not problem.policy.accelerable:
            return plain
        return _Secants(
            plain, problem.independent, self.memory, gain=2.0 if problem.policy.may_diverge else 1.0
        )

    def guarantee_on(self, problem: Problem) -> Guarantee:
        """The guarantee of the plain steps. Single moves need not keep to its factor."""
        return plain_solver(problem).guarantee_on(problem)


@dataclass
class _Model:
    """``H = gain · I + Σ u vᵀ``, which turns a plain step into the move to the solution, and its last use."""

    #: The size of the first step. Steps and moves are divided by it.
    scale: Tensor
    #: ``(rows, memory, columns)``.
    u: Tensor
    v: Tensor
    #: The last kept point, and its plain step.
    point: Tensor
    step: Tensor
    envelope: Envelope
    updates: int = 0


class _Secants(Iteration):
    def __init__(self, plain: Iteration, samples: Samples, memory: int, gain: float) -> None:
        super().__init__(plain.state, plain.update, plain.read, plain.taken, plain.shortcut)
        self._samples, self._memory, self._gain = samples, memory, gain
        self._model: _Model | None = None

    def step(self, known: Evaluation | None = None) -> None:
        point = self._samples.rows(self.state)
        super().step(known)
        step = self._samples.rows(self.state) - point
        if self._model is None:
            scale = self._samples.scales(step.view(self.state.shape))
            u, v = step.new_zeros(2, len(step), self._memory, step.shape[1])
            self._model = _Model(
                scale, u, v, point, step.div_(scale), Envelope(self._samples.lengths(step), trusted=False)
            )
            move = self._gain * step
        else:
            move = self._next_move(self._model, point, step.div_(self._model.scale))
        self.state = torch.addcmul(self._model.point, move, self._model.scale).view(self.state.shape)

    def averaged(self, theta: float) -> Iteration:
        return _Secants(super().averaged(theta), self._samples, self._memory, self._gain)

    def _dot(self, many: Tensor, one: Tensor) -> Tensor:
        """``(rows, k, columns), (rows, columns) -> (rows, 1, k)``, summed over each sample."""
        return self._samples.to_rows(self._samples.sum_rows(one.unsqueeze(1) @ many.mT))

    def _apply(self, left: Tensor, right: Tensor, vector: Tensor) -> Tensor:
        """``H`` with ``u, v``, and its transpose with ``v, u``."""
        return torch.baddbmm(vector.unsqueeze(1), self._dot(right, vector), left, beta=self._gain).squeeze(1)

    def _next_move(self, model: _Model, point: Tensor, step: Tensor) -> Tensor:
        kept = self._samples.to_rows(model.envelope.admits(self._samples.lengths(step)))
        slot, used = model.updates % self._memory, min(model.updates + 1, self._memory)
        model.u[:, slot], model.updates = 0, model.updates + 1
        u, v = model.u[:, :used], model.v[:, :used]

        # The secant condition: H must turn the fall of the step into the move that caused it.
        moved, fall = (point - model.point).div_(model.scale), model.step - step
        row = self._apply(v, u, moved)
        overlap = self._dot(row.unsqueeze(1), fall)[:, 0]
        sizes = self._samples.to_rows(self._samples.lengths(row) * self._samples.lengths(fall))
        sound = kept & (overlap.abs() > torch.finfo(step.dtype).eps ** 0.5 * sizes)
        column = moved - self._apply(u, v, fall)
        model.u[:, slot], model.v[:, slot] = column.where(sound, 0), (row / overlap).where(sound, 0)

        # To look first whether all samples were kept would wait for the device.
        u.mul_(kept.unsqueeze(2).to(u.dtype))
        model.point, model.step = point.where(kept, model.point), step.where(kept, model.step)
        return self._apply(u, v, model.step).where(kept, model.step)
