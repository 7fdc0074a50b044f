"""The solver interface: options, a step, and what is proved."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.errors import check_choice, check_count, check_number
from torch_nemo.operators.base import Operator
from torch_nemo.operators.problem import Problem, checked_problem
from torch_nemo.registry import Registered
from torch_nemo.solvers.iteration import Iteration

OnFailure = Literal["warn", "raise", "ignore"]


@dataclass(frozen=True)
class Guarantee:
    """What is proved of a solver on one problem.

    Attributes:
        step: The step that it takes: a number, or one for each unit.
        max_step: The proved range of a single step for all units is ``0 < α ≤ max_step``.
            For the forward step on a weakly monotone problem, the end is left out.
        factor: Each step shrinks the distance to the solution by this factor at least. It is 1 where
            the method converges with no linear rate, and inf where the step is outside the proved range.

    >>> nemo.Equilibrium(3, 4).guarantee().factor < 1
    True
    """

    step: Step
    max_step: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class Solver(Registered):
    """The base of all solvers. To add one, subclass it and write :meth:`update`.

    Args:
        tol: The largest residual that is accepted, as a share of the sample's size: by default 1e-4 in
            float32 and 1e-10 in float64. A layer's solve also goes on until its error is within 1%, forward
            and backward; ``docs/solvers.md`` has the whole promise. With 0, all ``max_iter`` steps are run.
        max_iter: The most steps to take.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"``: what to do if a sample has not converged.
        check_every: The steps from one check of the residual to the next. With 1, ``iterations`` is the
            least number of steps that is enough. By default, a check waits until it is likely to pass.

    >>> class Damped(Solver):
    ...     def update(self, problem, x):  # (batch, *) -> (batch, *)
    ...         return x - 0.5 * problem.residual(x)
    >>> nemo.Equilibrium(3, 4, solver=Damped(tol=1e-5)).solve(torch.ones(3)).converged
    tensor(True)
    """

    tol: float | None = None
    max_iter: int = 5000
    on_failure: OnFailure = "warn"
    check_every: int | None = None

    #: Whether it may only solve for gradients.
    backward_only: ClassVar[bool] = False
    #: How many times the rounding of one product its steps can leave in a residual.
    _roundings: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if self.tol is not None:
            tol = check_number("tol", self.tol, "None or a number of at least 0", lambda tol: tol >= 0)
            object.__setattr__(self, "tol", tol)
        object.__setattr__(self, "max_iter", check_count("max_iter", self.max_iter))
        check_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        if self.check_every is not None:
            object.__setattr__(self, "check_every", check_count("check_every", self.check_every))

    @property
    def _has_fixed_steps(self) -> bool:
        """Whether nothing depends on how a solve goes, so that it need read no value from the device."""
        return self.tol == 0 and self.on_failure == "ignore"

    def update(self, problem: Problem, x: Tensor) -> Tensor:
        """One step from ``x``, which it must not change in place."""
        raise NotImplementedError(f"{type(self).__name__} must define update or start")

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        """Begin a solve at ``x0``, which is zero unless ``warm``. Override it to keep another state."""
        return Iteration(x0, lambda x: self.update(problem, x))

    def guarantee(self, F: Operator, G: Operator | None = None) -> Guarantee:
        """The step, its proved range and the contraction factor for finding a zero of ``F + G``."""
        return self.guarantee_on(checked_problem(F, G))

    def guarantee_on(self, problem: Problem) -> Guarantee:
        """:meth:`guarantee` for a problem that has been checked and split."""
        raise NotImplementedError(f"{type(self).__name__} states no guarantee")
