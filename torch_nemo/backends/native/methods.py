"""The solvers that the kernel runs, as it takes them."""

from typing import Any

from torch import Tensor

from torch_nemo.backends.base import Equation, Plan
from torch_nemo.maps.base import Products, Transposed
from torch_nemo.memo import Memo
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.network import Recurrence
from torch_nemo.solvers import Auto, ForwardBackward, ForwardStep, PeacemanRachford

#: In the order of ``Method`` in ``csrc/kernel.h``. Exact types only: a subclass may take other steps.
_CODES = {kind: code for code, kind in enumerate((Auto, ForwardStep, ForwardBackward, PeacemanRachford))}
#: The kernel takes its own products.
_NO_PRODUCTS = Products(Tensor.add, lambda state: state)


def obstacle(solver: object) -> str | None:
    if type(solver) in _CODES:
        return None
    return f"it runs {', '.join(kind.__name__ for kind in _CODES)}, and got {type(solver).__name__}"


def encode(solver: Any) -> dict[str, Any]:
    """The fields of ``Solve`` in ``csrc/kernel.h`` that choose the steps."""
    step = getattr(solver, "step", "per_unit")
    given = 0.0 if isinstance(step, str) else step
    return {"method": _CODES[type(solver)], "uniform": step == "uniform", "given_step": given}


def prepare_steps(equation: Equation, plan: Plan) -> Tensor | None:
    """Warn of a step with no guarantee, and return Peaceman-Rachford's inverse, as the PyTorch loop does."""
    solver: Any = plan.solver
    alpha = solver.step
    inverts = type(solver) is PeacemanRachford
    if isinstance(alpha, str) and not inverts:
        return None
    A, c, memo = equation.A, equation.c, plan.memo or Memo()
    if alpha == "per_unit":  # The usual case is worth the shortcut.
        alpha = (1 - A.diagonal()).reciprocal_()
    else:
        F = Recurrence(A, c, equation.eta, memo, _NO_PRODUCTS)
        alpha = solver.checked_step(Problem(F, Subdifferential.of(plan.activation)))
    if not inverts:
        return None
    inverse = A.shifted_inverse(1 / alpha + 1, c, memo)
    assert inverse is not None
    (matrix,) = inverse.tensors()
    return matrix.T if isinstance(inverse, Transposed) else matrix
