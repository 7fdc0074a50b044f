"""An equilibrium of any module."""

from collections.abc import Callable, Sequence
from typing import Any

from torch_nemo.cells.solve import Request, solve_cell
from torch_nemo.errors import check_flag
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.solution import Solution
from torch_nemo.solvers.lookup import SolverLike


class DeepEquilibrium(SolvingModule):
    """Returns a ``z`` with ``z = cell(z, u)``. Nothing is proved of the cell, so ``error_bound`` is inf.

    Ordinary modules work in the cell. Dropout keeps one mask through a call, and batch norm and spectral
    norm update their state once.

    Args:
        cell: A module or a function, called as ``cell(z, u, **keywords)``.
        solver: A name or a :class:`Solver`. A plain step is damped by a half; ``ForwardStep(step=1.0)`` is
            the undamped one.
        backward_solver: The solver for gradients, by default ``solver``.
        batched: Whether the state's first dimension holds independent samples. Pass False where the cell
            mixes along it, as on a graph's nodes or a sequence-first transformer.
        has_aux: Whether the cell returns ``(state, aux)``. A call then returns ``(z, aux)``, with ``aux``
            evaluated at the equilibrium and differentiable through it.
        mixed_precision: Whether the cell runs under the caller's autocast and TF32 settings. The state and
            the solver stay in float32, and a solve ends where that precision can resolve no more.

    Shape: the state is a tensor ``(batch, *)``, or nested tuples, lists and dicts of them, real or complex.
    A lone vector is one sample, and so is a state whose tensors differ in their first dimension. Each
    tensor must meet ``tol`` against its own size. For a 16-bit state, the default ``tol`` is two roundings.

    A solve of ``k`` steps evaluates the cell ``k + 1`` times. In training, it takes one more evaluation if
    the cell is compiled or checkpointed, registers a hook or has a custom ``autograd.Function``, and two more
    if its operations change from step to step.

    >>> import torch
    >>> deq = DeepEquilibrium(lambda z, u: torch.tanh(z / 2 + u))
    >>> deq(torch.ones(3, 4), torch.zeros(3, 4)).shape
    torch.Size([3, 4])
    """

    #: The values for pickles that are older than these options.
    batched = True
    has_aux = False
    mixed_precision = False

    def __init__(
        self,
        cell: Callable[..., Any],
        solver: SolverLike = "anderson",
        *,
        backward_solver: SolverLike | None = None,
        batched: bool = True,
        has_aux: bool = False,
        mixed_precision: bool = False,
    ) -> None:
        super().__init__(solver, backward_solver)
        if not callable(cell):
            raise TypeError(f"cell must be a module or a function, called as cell(z, u); got {cell!r}")
        check_flag("batched", batched)
        check_flag("has_aux", has_aux)
        check_flag("mixed_precision", mixed_precision)
        self.cell = cell
        self.batched = batched
        self.has_aux = has_aux
        self.mixed_precision = mixed_precision

    def forward(self, u: Any, z0: Any, **keywords: Any) -> Any:
        """The equilibrium reached from ``z0``, which also gives its shape. ``keywords`` go to the cell."""
        return self._output(self._solution(u, z0, keywords))

    def solve(
        self, u: Any, z0: Any, trace: bool = False, *, iterates: Sequence[int] = (), **keywords: Any
    ) -> Solution:
        """As a call, but with the solve's status. ``x`` has the structure of ``z0``.

        Args:
            iterates: The steps after which to keep the state, for ``solution.iterates``.
        """

        def solution(u: Any, z0: Any, **keywords: Any) -> Solution:
            return self._solution(u, z0, keywords, iterates, trace)

        return self._as_a_call(solution, u, z0, **keywords)

    def _output(self, solution: Solution) -> Any:
        return (solution.x, solution.aux) if self.has_aux else solution.x

    def _set_output(self, solution: Solution, output: Any) -> None:
        solution.x, solution.aux = output if self.has_aux else (output, None)

    def _solution(
        self, u: Any, z0: Any, keywords: dict[str, Any], iterates: Sequence[int] = (), trace: bool = False
    ) -> Solution:
        request = Request(
            self.cell, z0, (u,), keywords, self.batched, iterates, trace, self.has_aux, self.mixed_precision
        )
        return solve_cell(request, self.solver, self.backward_solver, self._new_record())
