"""What a solve gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torch_nemo.errors import check_count


@dataclass(frozen=True, eq=False)
class Report:
    """How a solve went. A layer's leading dimensions count as one here.

    Attributes:
        iterations: The steps that it took.
        converged: ``(batch,)``, whether each sample met the tolerance.
        residual: ``(batch,)``, the ℓ∞ residual.
        backend: What ran it: ``"native"`` or ``"torch"``.
        relative_residual: ``(batch,)``, the residual over the sample's size, which is what ``tol`` limits.
            Where a solve is held to several norms, it is the largest such ratio.
        error_bound: For a backward solve, ``(batch,)``: an upper bound on the summed absolute error of the
            gradient in ``c = Bu + b``, at the ``x`` that was returned. It is inf where none is proved. It is
            None for a forward solve, whose bound is :attr:`Solution.error_bound`.

    >>> layer = nemo.Equilibrium(3, 4)
    >>> layer(torch.ones(2, 3)).sum().backward()
    >>> layer.last_backward.converged
    tensor([True, True])
    """

    iterations: int
    converged: Tensor
    residual: Tensor
    backend: str = "torch"
    relative_residual: Tensor | None = None
    error_bound: Tensor | None = None


class Outcome(NamedTuple):
    """What a back end or the loop returns."""

    x: Tensor
    #: The operator's image at ``x``; for a layer, ``Ax + c``. None if it was not asked for.
    image: Tensor | None
    report: Report
    #: Whether every sample is known to have converged. A solve of fixed steps does not look.
    passed: bool
    #: The samples that more steps would not help; None if there are none.
    stalled: Tensor | None = None
    trace: Tensor | None = None
    #: The states after the steps that were asked for.
    iterates: Sequence[Tensor] = ()
    #: The autograd graph of the last evaluation, if the problem kept one.
    graph: Any = None
    #: For a problem in ℓ1, each sample's norms of the residual and of ``x``.
    sums: tuple[Tensor, Tensor] | None = None
    #: What the check of a map found, if no constraint vouched for it.
    contraction: Any = None


class Record:
    """How the solves of one call went. The backward solve comes after the call has returned."""

    forward: Report | None = None
    backward: Report | None = None
    trace: Tensor | None = None
    #: Whether the forward solve of a cell stopped making progress on some sample.
    stuck = False

    def keep(self, outcome: Outcome, backward: bool) -> None:
        if backward:
            self.backward = outcome.report
        else:
            self.forward = outcome.report
            self.trace = outcome.trace


class Solution:
    """An equilibrium or a zero, and how well it was found. ``*`` stands for the batch dimensions.

    Attributes:
        x: The solution. It carries the gradient.
        converged: ``(*)``, whether each sample met the tolerance.
        residual: ``(*)``, the ℓ∞ residual of ``x``; for a layer, ``‖x − φ(Ax + c)‖_∞``.
        trace: With ``trace=True``, ``(iterations, *)``, the residual after each step. Else None.
        iterates: For a cell, the states after the steps that ``iterates=`` named, or the last if the solve
            ended sooner. Each has the gradient of one evaluation of the cell, for a loss on it.
        aux: With ``has_aux=True``, what the cell returns beside the state, at ``x``. Its gradient includes
            the path through ``x``. Else None.

    >>> solution = nemo.Equilibrium(3, 4).solve(torch.ones(2, 5, 3))
    >>> solution.x.shape, solution.error_bound.shape
    (torch.Size([2, 5, 4]), torch.Size([2, 5]))
    """

    def __init__(
        self,
        x: Any,
        converged: Tensor,
        residual: Tensor,
        iterations: Tensor | int,
        bound: Callable[[], Tensor],
        record: Record,
    ) -> None:
        self.x = x
        self.converged = converged
        self.residual = residual
        self.trace = None if record.trace is None else record.trace.view(len(record.trace), *residual.shape)
        self._iterations = iterations
        self._bound = bound
        self._record = record
        self.iterates: list[Any] = []
        self.aux: Any = None
        #: Works out :meth:`jacobian_penalty`, for a cell.
        self.penalty: Callable[[int], Tensor] | None = None

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return int(self._iterations)

    @cached_property
    def error_bound(self) -> Tensor:
        """``(*)``, an upper bound on ``‖x − x*‖_∞`` that allows for rounding; inf where none is proved."""
        return self._bound().view(self.residual.shape)

    @property
    def backend(self) -> str | None:
        """What ran the solve, ``"native"`` or ``"torch"``. None inside a compiled graph."""
        return None if self._record.forward is None else self._record.forward.backend

    @property
    def backward(self) -> Report | None:
        """How the latest backward solve through ``x`` went; None before there is one."""
        return self._record.backward

    def jacobian_penalty(self, probes: int = 1) -> Tensor:
        """A differentiable estimate of ``‖∂cell/∂z‖²_F`` at the equilibrium, over the state's size.

        Added to a loss, it keeps a cell quick to solve. It evaluates the cell once more, so call it straight
        after the solve.

        Args:
            probes: How many random vectors to average over.
        """
        if self.penalty is None:
            raise RuntimeError("jacobian_penalty is for DeepEquilibrium and fixed_point, outside torch.func")
        return self.penalty(check_count("probes", probes))

    def __repr__(self) -> str:
        return (
            f"Solution(shape={_shapes(self.x)}, iterations={self.iterations}, "
            f"converged={int(self.converged.sum())}/{self.converged.numel()})"
        )


def _shapes(state: Any) -> object:
    if isinstance(state, dict):
        return {key: _shapes(part) for key, part in state.items()}
    return tuple(state.shape) if isinstance(state, Tensor) else [_shapes(part) for part in state]
