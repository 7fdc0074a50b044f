"""How large an iterate's residual is, in each of the norms in which it must be small.

Every residual is measured in the plain ℓ∞ norm. It is also measured in the norm in which its problem
contracts, since only there does a small residual mean a small error. For a gradient, that is an ℓ1 norm. A
cell's norm is unknown, so it is held to both ℓ∞ and ℓ1, which bracket the usual ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.solvers.coarse import CoarseLimit

#: Where a problem may have no solution, an iterate's size counts up to this many first steps from its start.
#: Otherwise an iterate that drifts for ever would pass, merely by growing.
_FURTHEST = 100


class Residuals(NamedTuple):
    """The residual of one iterate. Apart from ``entries``, each tensor has one value for each sample."""

    #: The residual's absolute values, shaped like the state.
    entries: Tensor
    #: The largest of the entries.
    largest: Tensor
    #: The iterate's largest entry, which ``largest`` is compared with.
    size: Tensor
    #: The worst ratio of the residual to the iterate, in any of the norms.
    relative: Tensor
    #: Works out the same without the plain ℓ∞ norm; None if there is no other norm.
    in_other_norms: Callable[[], Tensor] | None = None
    #: The sum of the entries, for a cell.
    total: Tensor | None = None
    #: For a problem in ℓ1, the norms of the residual and of the iterate.
    sums: tuple[Tensor, Tensor] | None = None
    #: For a cell in mixed precision, ``relative`` over what that precision can resolve.
    coarse_excess: Tensor | None = None


class ResidualMeter:
    """Measures the iterates of one solve of a monotone problem."""

    def __init__(self, problem: Problem, start: Evaluation, least_size: float) -> None:
        self._problem, self._samples = problem, problem.F.samples
        self._eps = torch.finfo(start.x.dtype).eps
        weights = problem.F.stopping_weights
        self._weights = None if weights is None else weights.to(start.x)
        self._factors = problem.residual_factors()
        #: Smaller iterates count as having this size.
        self.least_size: Tensor | float = least_size
        #: Larger iterates count as having this size; None if the problem is known to have a solution.
        self.most_size: Tensor | None = None
        if problem.weak:
            first_step = problem.residual(start.x, start.image).abs() / problem.scale
            self.most_size = problem.independent.largest(start.x.abs() + _FURTHEST * first_step)

    def measure(self, at: Evaluation) -> Residuals:
        entries, magnitudes = self._problem.residual(at.x, at.image).abs(), at.x.abs()
        largest, size = self._samples.largest(entries), self._size(magnitudes)
        if self.most_size is None:
            relative = largest / size
        else:
            # Far out, a residual is lost in the rounding of x, so it counts as that rounding at least.
            unseen = (size > self.most_size) * size * (self._eps * self._problem.scale)
            relative = largest.maximum(unseen) / size.minimum(self.most_size).clamp_min(self.least_size)
        if self._weights is None and self._problem.F.p != 1:
            return Residuals(entries, largest, size, relative)
        weighted = entries
        if self._weights is not None:
            weighted, magnitudes = entries / self._weights, magnitudes / self._weights
        if self._problem.F.p != 1:
            sums, others = None, self._samples.largest(weighted) / self._size(magnitudes)
        else:
            weighted = weighted if self._factors is None else weighted * self._factors
            sums = self._samples.total(weighted), self._samples.total(magnitudes)
            others = sums[0] / sums[1].clamp_min(self.least_size)
        relative = relative.maximum(others.nan_to_num(0, 0))
        return Residuals(entries, largest, size, relative, lambda: others, sums=sums)

    def _size(self, magnitudes: Tensor) -> Tensor:
        return self._samples.largest(magnitudes).clamp_min(self.least_size)


class CellMeter:
    """Measures the iterates of a cell. Both norms are the rows of one tensor, so they share operations."""

    def __init__(self, problem: Problem, start: Evaluation, least_size: float) -> None:
        self._problem, self._parted = problem, problem.parted
        self._eps = problem.policy.eps(start.x.dtype)
        #: Smaller iterates count as having this size.
        self.least_size: Tensor | float = least_size
        first_step = problem.residual(start.x, start.image).abs()
        #: The ℓ∞ residual of each sample's start.
        self.start_residual = first_step.amax(-1)
        furthest, samples = start.x.abs().add_(first_step, alpha=_FURTHEST), problem.independent
        most = torch.stack([samples.largest(furthest), samples.total(furthest)])
        #: Larger iterates count as having these ℓ∞ and ℓ1 norms.
        self._most, self.most_size = most, most[0]
        self._coarse = None
        if (mixed := problem.policy.mixed) is not None:
            self._coarse = CoarseLimit(mixed, samples, start.x, first_step, problem.policy.may_read)

    def measure(self, at: Evaluation) -> Residuals:
        magnitudes = at.x.new_empty(2, *at.x.shape)
        entries = torch.abs(self._problem.residual(at.x, at.image), out=magnitudes[0])
        torch.abs(at.x, out=magnitudes[1])
        by_part = None if self._parted is None else self._parted.part_norms(magnitudes)
        largest, total = (magnitudes, magnitudes) if by_part is None else by_part
        residuals, sizes = torch.stack([largest.amax(-1), total.sum(-1)], 1)
        counted = sizes.minimum(self._most)
        # Far out, a residual is lost in the rounding of x, so that rounding is added to it.
        ratios = residuals.add(sizes - counted, alpha=self._eps) / counted.clamp_min(self.least_size)
        relative, sizes = ratios[0].fmax(ratios[1]), sizes.clamp_min(self.least_size)
        in_parts = None if by_part is None else self._in_worst_part(by_part[:, 0], by_part[:, 1], sizes[0])

        def in_other_norms() -> Tensor:
            in_total = residuals[1] / sizes[1]
            return in_total if in_parts is None else in_parts.fmax(in_total)

        if in_parts is not None:
            relative = relative.maximum(in_parts.nan_to_num(0, 0))
        found = Residuals(entries, residuals[0], sizes[0], relative, in_other_norms, residuals[1])
        if self._coarse is None:
            return found
        return found._replace(
            coarse_excess=self._coarse.excess(relative, residuals[0], residuals[1], sizes[0])
        )

    def _in_worst_part(self, residuals: Tensor, sizes: Tensor, whole_size: Tensor) -> Tensor:
        """Each part of a state is held to its own size, or, at zero, to the whole state's rounding."""
        least = self._eps * sizes.amax(-1, keepdim=True).clamp_min(whole_size[..., None])
        return (residuals / sizes.maximum(least)).amax((0, -1))
