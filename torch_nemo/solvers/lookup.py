"""From a name or an object to a solver."""

from torch_nemo.errors import check_choice
from torch_nemo.solvers.base import Solver

SolverLike = str | Solver

#: Filled in by the package, once every solver is defined.
NAMED: dict[str, Solver] = {}


def resolve(solver: SolverLike, name: str = "solver") -> Solver:
    """The :class:`Solver` that a ``solver=`` argument stands for.

    >>> resolve("forward_step")
    ForwardStep(tol=None, max_iter=5000, on_failure='warn', check_every=None, step='per_unit')
    """
    if isinstance(solver, Solver):
        if solver.backward_only and name != "backward_solver":
            raise ValueError(
                f"{name} cannot be {solver!r}, which never reports failure; it is a backward_solver"
            )
        return solver
    if not isinstance(solver, str):
        raise TypeError(f"{name} must be a name ({', '.join(NAMED)}) or a Solver instance; got {solver!r}")
    check_choice(name, solver, NAMED)
    return NAMED[solver]


def resolve_pair(solver: SolverLike, backward_solver: SolverLike | None) -> tuple[Solver, Solver]:
    forward = resolve(solver)
    return forward, forward if backward_solver is None else resolve(backward_solver, "backward_solver")
