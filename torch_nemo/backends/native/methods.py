"""The solvers that the kernel runs, as it takes them."""

from typing import Any

from torch import Tensor

from torch_nemo.backends.base import Equation, Plan
from torch_nemo.maps.base import Products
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


def prepare_steps(equation: Equation, plan: Plan, core: Any) -> Tensor | None:
    """Warn of a step with no guarantee, and return Peaceman-Rachford's inverse, as the PyTorch loop has it.

    ``core`` is the map before any transposition, so the backward solve finds the forward one's inverse.
    """
    solver: Any = plan.solver
    inverts = type(solver) is PeacemanRachford
    if not inverts and isinstance(getattr(solver, "step", ""), str):
        return None
    memo = plan.memo or Memo()
    F = Recurrence(equation.A, equation.c, equation.eta, memo, _NO_PRODUCTS)
    alpha = solver.checked_step(Problem(F, Subdifferential.of(plan.activation)))
    return core.shifted_inverse(1 / alpha + 1, equation.c, memo).weight if inverts else None
