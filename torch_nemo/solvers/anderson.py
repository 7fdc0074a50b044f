"""Safeguarded Anderson acceleration of any iteration, sample by sample."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.errors import check_count
from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.solvers.base import Guarantee
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.limits import ACCELERATION
from torch_nemo.solvers.safeguard import Envelope
from torch_nemo.solvers.wrapper import Wrapper


@dataclass(frozen=True)
class Anderson(Wrapper):
    """Anderson acceleration of ``solver``, for each sample apart.

    An extrapolation that does harm is undone, so it converges wherever the wrapped solver does. On a layer,
    one that promises little is not made at all. Its guarantee is that of the plain steps; single accelerated
    steps need not keep to that factor.

    Args:
        solver: The solver to accelerate; by default the one that :class:`Auto` starts with.
        memory: How many past cycles it mixes. Each is two copies of the state.
        every: How many steps of ``solver`` make a cycle. More is faster where steps are cheap.

    The options of :class:`Solver` come from ``solver``, unless they are given here.

    >>> layer = nemo.Equilibrium(3, 4, solver=Anderson(memory=3))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    memory: int = 5
    every: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("memory", "every"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        inner = self._inner(problem).start(problem, x0, warm)
        if not problem.policy.accelerable:
            return inner
        return Accelerated(inner.on_one_tensor(x0), problem, Cycles(self.memory, self.every))

    def guarantee_on(self, problem: Problem) -> Guarantee:
        return self._inner(problem).guarantee_on(problem)


class _Cycle(NamedTuple):
    """Where a cycle ended, and the step that it made. Both are matrices, as ``Samples.rows`` gives them."""

    end: Tensor
    step: Tensor


@dataclass
class _History:
    """The past cycles."""

    #: The size of the first step. Steps are divided by it, lest their squares underflow.
    scale: Tensor
    last: _Cycle
    #: The last cycle that is known to have done no harm.
    safe: _Cycle
    #: ``(rows, memory, columns)``: how the end and the step changed from cycle to cycle.
    end_changes: Tensor
    step_changes: Tensor
    #: ``(samples, memory, memory)``: the inner products of the step changes, with a ridge.
    gram: Tensor
    #: ``(samples, memory)``: the changes since each sample's last undone cycle; None before any review.
    usable: Tensor | None = None
    cycles: int = 1


class Cycles(NamedTuple):
    """Cycles of ``every`` steps, each of which starts from a mix of the last ``memory``."""

    memory: int
    every: int


class Accelerated(Iteration):
    """Each cycle is reviewed, and undone if it did harm, except while the checks find the solve steady."""

    def __init__(self, plain: Iteration, problem: Problem, cycles: Cycles) -> None:
        super().__init__(plain.state, plain.update, plain.read, plain.taken, plain.shortcut)
        self._problem, self._samples, self._cycles = problem, problem.independent, cycles
        # A cell is mixed as soon as a cycle ends, so that a check evaluates the next step's point.
        self._eager = problem.policy.dear_steps
        # A long cycle can afford to wait for the device, to learn that there is nothing to undo or to mix.
        self._may_wait = cycles.every > 1 and problem.policy.may_read
        #: How many long cycles in a row have ended with no sample worth extrapolating.
        self.idle_cycles = 0
        self._phase, self._cycle_start = 0, plain.state
        self._is_steady = self._was_checked = False
        self._envelope: Envelope | None = None
        #: ``(samples, 1)``: the length of the last cycle's step.
        self._length: Tensor
        self.history: _History | None = None

    def note_check(self, is_steady: bool) -> None:
        self._is_steady, self._was_checked = is_steady, True
        if is_steady:
            self._envelope = None

    def step(self, known: Evaluation | None = None) -> None:
        if self._phase == 0:
            if not self._eager:
                self._mix()
            self._cycle_start = self.state
        super().step(known)
        self._phase = (self._phase + 1) % self._cycles.every
        if self._phase == 0:
            self._end_cycle()
            if self._eager:
                self._mix()
            self._cycle_start = self.state  # which frees the last one

    def _mix(self) -> None:
        if self.history is not None and self.history.cycles > 1:
            self.state = self._extrapolate(self.history)

    def pace(self, rate: float, remaining: float) -> int:
        # Convergence comes in jumps here, so check often, but not before the first extrapolation.
        done = 0 if self.history is None else self.history.cycles
        cycles = max(3 - done, math.ceil(min(remaining, max(2, self.taken / 8)) / self._cycles.every))
        return cycles * self._cycles.every - self._phase

    def averaged(self, theta: float) -> Iteration:
        return Accelerated(super().averaged(theta), self._problem, self._cycles)

    def _end_cycle(self) -> None:
        end = self._samples.rows(self.state)
        step, past = end - self._samples.rows(self._cycle_start), self.history
        if past is None:
            self.history = self._first_history(end, step)
            return
        cycle = _Cycle(end, step.div_(past.scale))
        self._length = self._samples.lengths(cycle.step)
        if self._is_steady or past.cycles == 1:  # The second cycle starts from no mix.
            self._record(past, cycle)
        else:
            self._review(past, cycle)
        if self._was_checked or not self._is_steady:
            past.safe, self._was_checked = past.last, False

    def _first_history(self, end: Tensor, step: Tensor) -> _History:
        scale, memory = self._samples.scales(step.view(self.state.shape)), self._cycles.memory
        cycle = _Cycle(end, step.div_(scale))
        end_changes, step_changes = end.new_empty(2, len(end), memory, end.shape[1])
        samples = len(self._samples.sum_rows(end[:, :0]))
        return _History(
            scale, cycle, cycle, end_changes, step_changes, end.new_empty(samples, memory, memory)
        )

    def _envelope_of(self, past: _History) -> Envelope:
        """The envelope of the reviews since the solve was last steady."""
        self._envelope = self._envelope or Envelope(self._samples.lengths(past.safe.step), trusted=False)
        return self._envelope

    def _review(self, past: _History, cycle: _Cycle) -> None:
        """Record a cycle, but take the samples where it did harm back to their safe one."""
        kept = self._envelope_of(past).admits(self._length)
        if self._may_wait and kept.all():
            self._record(past, cycle)
            return
        kept_rows, follows_unreviewed = self._samples.to_rows(kept), past.safe is not past.last
        pairs = zip(cycle, past.safe, strict=True)
        self._record(past, _Cycle(*(new.where(kept_rows, safe) for new, safe in pairs)))
        self.state = past.last.end.view(self.state.shape)
        # With no usable change, the next cycle of these samples is a plain one.
        past.usable = kept.repeat(1, self._cycles.memory) if past.usable is None else past.usable & kept
        if follows_unreviewed:  # A weight of zero would not remove a NaN from the mix.
            past.end_changes[:, : past.cycles - 1].nan_to_num_(0, 0, 0)

    def _record(self, past: _History, cycle: _Cycle) -> None:
        """Add a cycle to the history. The ridge keeps a singular history harmless."""
        slot, ridge = (past.cycles - 1) % self._cycles.memory, 16 * torch.finfo(cycle.step.dtype).eps
        change = torch.sub(cycle.step, past.last.step, out=past.step_changes[:, slot])
        torch.sub(cycle.end, past.last.end, out=past.end_changes[:, slot])
        past.last, past.cycles = cycle, past.cycles + 1
        products = self._products_with_changes(past, change)
        products[:, slot, None].mul_(1 + ridge).addcmul_(self._length, self._length, value=ridge**2)
        used = products.shape[1]
        past.gram[:, slot, :used] = past.gram[:, :used, slot] = products
        if past.usable is not None:
            past.usable[:, slot] = True

    def _products_with_changes(self, past: _History, rows: Tensor) -> Tensor:
        """``(samples, cycles)``: the inner product of ``rows`` with each step change that is in use."""
        changes = past.step_changes[:, : past.cycles - 1]
        # On a CPU, this order of the factors is several times as fast as the other.
        return self._samples.sum_rows(torch.bmm(rows.unsqueeze(1), changes.mT).squeeze(1))

    def _extrapolate(self, past: _History) -> Tensor:
        """The mix of past cycles whose step is least."""
        target = self._products_with_changes(past, past.last.step).unsqueeze(2)
        used = target.shape[1]
        gram = past.gram[:, :used, :used]
        if past.usable is not None:
            usable = past.usable[:, :used, None]
            identity = torch.eye(used, dtype=gram.dtype, device=gram.device)
            gram, target = gram.where(usable & usable.mT, identity), target.where(usable, 0)
        mix = torch.linalg.solve_ex(gram, target).result.nan_to_num_(0, 0, 0)
        if not self._problem.policy.may_diverge:
            wanted = _worthwhile(mix, target, self._length)
            self._envelope_of(past).trusted |= ~wanted
            if self._may_wait and not wanted.any():
                self.idle_cycles += 1
                return self.state
            mix, self.idle_cycles = mix * wanted[..., None], 0
        mix = self._samples.to_rows(mix)
        point = torch.baddbmm(past.last.end.unsqueeze(1), mix.mT, past.end_changes[:, :used], alpha=-1)
        return point.view(self.state.shape)


def _worthwhile(mix: Tensor, target: Tensor, step_length: Tensor) -> Tensor:
    """``(samples, 1)``: whether a mix does better than plain steps.

    A mix is a weighted mean of past points, so it has a mean time. To a slowly decaying error, it looks like
    the plain iterate of that time. A signal that travels along a path is only smeared by a mix, which then
    lies in the past, and yet has a shorter step. An oscillation is cancelled by such a mix almost wholly.
    """
    leap, gain = -mix.sum(1), (mix * target).sum(1) / step_length.square()
    is_ahead = (leap > ACCELERATION.least_leap) & (gain > ACCELERATION.least_gain)
    return is_ahead | (gain > ACCELERATION.decisive_gain)
