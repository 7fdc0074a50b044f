"""``solve``, ``find_zero`` and ``fixed_point``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo import activations, backends, norms
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.autodiff.zero import SolveGraphs, check_eager, find_and_report
from torch_nemo.backends import HALF_NAMES, Backend, Equation, Plan
from torch_nemo.batch import Batch
from torch_nemo.cells.keywords import NOT_GIVEN, share_out
from torch_nemo.cells.solve import Request, solve_cell
from torch_nemo.errors import check_alike, check_square, check_width
from torch_nemo.maps.dense import Dense, Matrices
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values, transformed
from torch_nemo.operators import Operator
from torch_nemo.operators.error_bounds import Offset, network_error, zero_error
from torch_nemo.operators.problem import checked_problem
from torch_nemo.precision import autocasting, full_precision, widest_dtype, working_dtype
from torch_nemo.solution import Record, Solution
from torch_nemo.solvers.lookup import SolverLike, resolve_pair
from torch_nemo.solvers.loop import Start


def solve(
    A: Tensor,
    c: Tensor,
    activation: ActivationLike = "relu",
    solver: SolverLike = "auto",
    eta: Tensor | None = None,
    x0: Tensor | None = None,
    trace: bool = False,
    *,
    backward_solver: SolverLike | None = None,
) -> Solution:
    """Find the ``x`` with ``x = φ(Ax + c)``. It is differentiable in ``A`` and ``c``, to any order.

    Args:
        A: ``(n, n)``, with ``μ∞(A) < 1`` under some weights. Any other is refused.
            A batch ``(*, n, n)`` gives each sample its own matrix, check, stopping rule and bounds.
        c: ``(*, n)``.
        eta: Those weights, ``(n,)``, or ``(*, n)`` with a batch of matrices. By default they are found.
        x0: Where to start, by default zero. It must broadcast to ``c``.
        trace: Whether to record the residual after each step.
        backward_solver: The solver for the gradient, by default ``solver``.

    >>> solve(torch.tensor([[0.0, 0.5], [-1.0, -1.0]]), torch.tensor([1.0, 6.0])).x.round(decimals=2)
    tensor([2., 2.])
    """
    check_square("A", A, batched=True)
    check_width("c", c, A.shape[-1])
    if autocasting(c):
        A, c = A.to(working_dtype(A)), c.to(working_dtype(A))
    check_alike("c", c, "A", A)
    dtype = c.dtype
    if dtype != working_dtype(A):
        A, c = A.float(), c.float()
    eta = None if eta is None else norms.eta_for(A, eta).detach().clone()
    is_shared = A.dim() == 2
    batch = Batch(tuple(c.shape)[:-1]) if is_shared else _common_batch(A, c)
    if not is_shared:
        A = batch.flatten(A.expand(*batch.shape, -1, -1))
        c = c.expand(*batch.shape, -1)
        eta = None if eta is None else batch.flatten(eta.expand_as(c))
    unchecked = not (is_shared and has_values(A)) or transformed()  # Then the solve itself checks A.
    mu = 0.0
    if not unchecked:
        eta, mu = _contraction(A.detach(), eta)
    plan = Plan(
        activations.resolve(activation),
        *resolve_pair(solver, backward_solver),
        unchecked,
        HALF_NAMES.get(dtype),
        margin=1 - mu,
        joinable=is_shared,
        tracing=trace,
        memo=Memo(),
    )
    c = batch.flatten(c)
    record = Record()
    x, report = equilibrium(Equation(_as_map(A), c, x0=batch.start(x0, c), eta=eta), plan, record)
    # The bound is worked out on demand, from copies, since the caller may change the originals by then.
    bound = partial(_error_bound, plan.activation, A.detach().clone(), c.detach().clone(), x.detach(), eta)
    return batch.solution(batch.output(x, dtype), report, bound, record)


def _common_batch(A: Tensor, c: Tensor) -> Batch:
    try:
        return Batch(torch.broadcast_shapes(A.shape[:-2], c.shape[:-1]))
    except RuntimeError:
        raise ValueError(
            f"c must have a row for each matrix in A, {tuple(A.shape[:-1])}; got {tuple(c.shape)}"
        ) from None


def _as_map(A: Tensor) -> Dense | Matrices:
    return Dense(A) if A.dim() == 2 else Matrices(A)


def _contraction(A: Tensor, eta: Tensor | None) -> norms.Contraction:
    if eta is None and (mu := backends.run(Backend.log_norm_bound, A)) < 1:
        return norms.Contraction(None, mu)
    return norms.contraction(A, eta)


def _error_bound(
    activation: activations.Activation, A: Tensor, c: Tensor, x: Tensor, eta: Tensor | None
) -> Tensor:
    with full_precision(x):
        eta = _as_map(A).contraction(None, x).eta if eta is None else eta
        return network_error(_as_map(A), Offset(c.to(widest_dtype(x))), activation, x, eta)


def find_zero(
    F: Operator,
    G: Operator | None = None,
    x0: Tensor | None = None,
    solver: SolverLike = "auto",
    trace: bool = False,
    *,
    backward_solver: SolverLike | None = None,
) -> Solution:
    """Find a zero of the monotone operator ``F``, or of ``F + G``, from each start in ``x0``, ``(*, n)``.

    If the problem is strongly monotone, the zero is twice differentiable in whatever the operators depend
    on. The residual is ``‖F(x) + G(x)‖_∞``, or ``‖x − φ(x − F(x))‖_∞`` if ``G`` is a subdifferential.
    It is judged against the solution's size. So on a weakly monotone problem with no zero, a start that is
    10,000 times larger than its residual passes at once in float32.

    >>> from torch_nemo.operators import Affine
    >>> F = Affine(torch.tensor([[2.0, -1.0], [0.0, 1.0]]), torch.tensor([0.0, -2.0]))
    >>> find_zero(F, x0=torch.zeros(2)).x
    tensor([1., 2.])
    """
    problem = checked_problem(F, G)
    if x0 is None:
        raise TypeError("find_zero needs x0, a start of shape (*, n); torch.zeros(n) will do")
    for term in (F, G):
        if term is not None:
            term.check_point("x0", x0)
    if x0.dtype != working_dtype(x0):
        raise TypeError(f"x0 must be float32 or float64; got {x0.dtype}")
    with torch.no_grad(), full_precision(x0):  # the operator's own data may have batch dimensions
        shape = torch.broadcast_shapes(
            x0.shape, (problem.whole if problem.activation is None else problem.F)(x0).shape
        )
    check_eager(x0)
    if transformed():
        raise RuntimeError(
            "find_zero works with torch.autograd in reverse mode, not with torch.func or forward mode, which "
            "cannot follow the tensors that an operator holds. nemo.fixed_point takes them as keywords."
        )
    solver, backward_solver = resolve_pair(solver, backward_solver)
    record = Record()
    with full_precision(x0):
        with torch.no_grad():
            x0 = x0.expand(shape).clone(memory_format=torch.contiguous_format)
            outcome = find_and_report(solver, problem, Start(x0, warm=bool(x0.any())), record, tracing=trace)
            bound = zero_error(problem, outcome.x)
        x = SolveGraphs(problem, backward_solver, record).attach_gradient(outcome).clone()
    report = outcome.report
    return Solution(x, report.converged, report.residual, report.iterations, bound.clone, record)


def fixed_point(
    f: Callable[..., Any],
    z0: Any,
    solver: SolverLike = "anderson",
    trace: bool = False,
    *,
    backward_solver: SolverLike | None = None,
    batched: bool = True,
    iterates: Sequence[int] = (),
    has_aux: bool = NOT_GIVEN,
    mixed_precision: bool = NOT_GIVEN,
    **keywords: Any,
) -> Solution:
    """Find a ``z`` with ``z = f(z)``. It is differentiable in whatever ``f`` depends on.

    This is :class:`DeepEquilibrium` for a closure, with the same states, options and handling of dropout and
    batch norm. ``keywords`` go to ``f``; under ``torch.func``, pass the transformed tensors that way.

    Args:
        has_aux: Whether ``f`` returns ``(state, aux)``, for ``solution.aux``. By default it does not. If
            ``f`` names ``has_aux`` itself or takes ``**keywords``, it goes to ``f`` like any other keyword.
        mixed_precision: Whether ``f`` runs under the caller's autocast and TF32 settings. By default it does
            not. It goes to ``f`` in the same cases as ``has_aux``.

    Shape: ``x`` has the structure and shapes of ``z0``.

    >>> u = torch.tensor([1.0, 2.0], requires_grad=True)
    >>> fixed_point(lambda z: z / 2 + u, torch.zeros(2)).x.detach().round(decimals=3)
    tensor([2., 4.])
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the state; got {f!r}")
    options, claimed = share_out(f, has_aux=has_aux, mixed_precision=mixed_precision)
    request = Request(f, z0, (), {**keywords, **claimed}, batched, iterates, trace, **options)
    return solve_cell(request, *resolve_pair(solver, backward_solver), Record())
