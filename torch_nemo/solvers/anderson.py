"""Safeguarded Anderson acceleration of any iteration, sample by sample."""

import math

import torch
from torch import Tensor

from torch_nemo.solvers.base import Iteration

# An extrapolated point is kept if its step is shorter than an envelope. The envelope is at most _SLACK
# times any kept point's step, and shrinks by _DECAY with each kept extrapolation. So either the kept steps
# go to zero geometrically, or from some point on only the wrapped iteration moves.
_SLACK = 10.0
_DECAY = 0.99


class Accelerated(Iteration):
    """Runs ``inner`` in cycles of ``every`` steps, and starts each from a mix of the last ``memory``."""

    #: Where each sample's last kept cycle ended, and the step that it made.
    _end: Tensor
    _step: Tensor

    def __init__(self, inner: Iteration, dims: int, memory: int, every: int) -> None:
        super().__init__(inner.state, inner.update, inner.read, inner.taken)
        self._dims, self._memory, self._every = dims, memory, every
        self._phase, self._cycles = 0, 0

    def advance(self, steps: int) -> Tensor:
        while self.taken < steps:
            if self._phase == 0:
                self._start = self.state = self._extrapolate() if self._cycles > 1 else self.state
            self.state = self.update(self.state)
            self.taken, self._phase = self.taken + 1, (self._phase + 1) % self._every
            if self._phase == 0:
                self._review()
        return super().advance(steps)

    def pace(self, rate: float, remaining: float) -> int:
        # Convergence comes in jumps here, so check often, but not before the first extrapolation.
        cycles = max(3 - self._cycles, math.ceil(min(remaining, max(2, self.taken / 8)) / self._every))
        return cycles * self._every - self._phase

    def _flat(self, state: Tensor) -> Tensor:
        return state.reshape(-1, math.prod(state.shape[-self._dims :]))

    def _review(self) -> None:
        """End a cycle: add it to the history, and undo it for the samples where it did harm."""
        end = self._flat(self.state)
        step = end - self._flat(self._start)
        if self._cycles == 0:
            # Scaled to about 1, since the squares of a tiny gradient would underflow.
            self._scale = step.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(end.dtype).tiny)
            self._step_changes, self._end_changes = end.new_zeros(2, len(end), self._memory, end.shape[1])
            self._envelope = torch.full_like(self._scale, math.inf)
            self._trusted = torch.ones_like(self._scale, dtype=torch.bool)
        step = step.div_(self._scale)
        self._length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
        kept = (self._length <= self._envelope) | self._trusted
        envelope = torch.minimum(
            self._envelope.where(self._trusted, self._envelope * _DECAY), self._length * _SLACK
        )
        if kept.all():
            self._envelope = envelope
        else:
            self._envelope = envelope.where(kept, self._envelope)
            end, step = end.where(kept, self._end), step.where(kept, self._step)
            self.state = end.view(self.state.shape)
            # With no history, the next cycle of these samples is a plain one.
            self._step_changes.mul_(kept.unsqueeze(2))
        if self._cycles > 0:
            slot = (self._cycles - 1) % self._memory
            torch.sub(step, self._step, out=self._step_changes[:, slot])
            torch.sub(end, self._end, out=self._end_changes[:, slot])
            self._trusted = ~kept
        self._end, self._step, self._cycles = end, step, self._cycles + 1

    def _extrapolate(self) -> Tensor:
        """The mix of past cycles whose step is least. The ridge keeps a singular history harmless."""
        used = min(self._cycles - 1, self._memory)
        changes, eps = self._step_changes[:, :used], torch.finfo(self._step.dtype).eps
        gram = changes @ changes.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 16 * eps).add_((16 * eps * self._length).square())
        mix = torch.linalg.solve_ex(gram, changes @ self._step.unsqueeze(2)).result.nan_to_num_(0, 0, 0)
        point = torch.baddbmm(self._end.unsqueeze(1), mix.mT, self._end_changes[:, :used], alpha=-1)
        return point.view(self.state.shape)
