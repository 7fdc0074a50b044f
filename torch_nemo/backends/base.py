"""The interface of a back end, the records that pass through it, and the user's choice among back ends."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.constraints import Bound, Constraint
from torch_nemo.errors import check_choice
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.modes import counting_flops
from torch_nemo.registry import Registered
from torch_nemo.solution import Outcome
from torch_nemo.solvers import Solver

#: The dtypes that are solved in float32 and then rounded, with the names by which a plan holds them.
HALF_NAMES: dict[torch.dtype | None, str] = {torch.float16: "float16", torch.bfloat16: "bfloat16"}
_CHOSEN: ContextVar[str] = ContextVar("torch_nemo_backend", default="auto")


class Equation(NamedTuple):
    """The tensors of ``x = φ(Ax + c)``, for a batch."""

    A: RecurrentMap
    c: Tensor
    #: With these, the activation is ``v ↦ slopes ⊙ v``: that is the equation of every derivative.
    slopes: Tensor | None = None
    #: A warm start.
    x0: Tensor | None = None
    #: The weights under which ``μ(A) < 1``; None for ones.
    eta: Tensor | None = None
    #: For an adjoint's error bound: what the rounding of its slopes can hide. See ``error_bounds.py``.
    slope_error: Tensor | None = None


@dataclass
class Plan(Registered):
    """How an equation is to be solved. Compiled and exported graphs carry it as text, by these names."""

    made_for_a_call = True
    left_out_of_text = ("tracing", "backend", "memo")

    activation: Activation
    solver: Solver
    #: The solver for the derivatives of this solve.
    backward_solver: Solver
    #: Whether the map has yet to be shown well posed.
    unchecked: bool = False
    #: The name of the 16-bit dtype that the caller rounds ``x`` to, if it does.
    rounded_to: str | None = None
    #: Whether this solve is for a derivative.
    backward: bool = False
    #: A lower bound on ``1 − μ(A)``; None if the solve must work one out. A small one tightens the tolerance.
    margin: Tensor | float | None = None
    #: Whether the map serves any number of samples, so that ``vmap`` can join its batches into one.
    joinable: bool = False
    #: Whether to record the residual after each step.
    tracing: bool = False
    #: The user's choice of back end; None for the one that is in force when the solve starts.
    backend: str | None = None
    #: Where the solves of one layer keep what they work out from its weights.
    memo: Memo | None = None

    def derivative(self) -> "Plan":
        """The plan for the adjoint or the tangent equation, which keeps today's choice of back end."""
        return Plan(
            self.activation,
            self.backward_solver,
            self.backward_solver,
            self.unchecked,
            backward=True,
            margin=self.margin,
            joinable=self.joinable,
            backend=self.backend or chosen(),
            memo=self.memo,
        )


class Constrained(NamedTuple):
    """Weights that a constraint has made."""

    weight: Tensor
    #: What the projection took from each entry of each row, if the back end tells. See ``Dense``.
    thresholds: Tensor | None = None


class Scan(NamedTuple):
    """The tensors of a recurrent layer's run through time, which has at least one step."""

    #: ``(length, batch, features)``.
    u: Tensor
    B: Tensor
    b: Tensor | None
    A: Tensor
    #: ``(batch, size)``.
    start: Tensor
    #: Those of ``operators/steps.py``, for all steps alike or with ``(length, batch)`` in front.
    coefficients: Tensor


class Trajectory(NamedTuple):
    #: ``(length, batch, size)``.
    states: Tensor
    #: ``(length, batch, n)``: the value of ``φ`` at each step.
    activations: Tensor


class Declined(NamedTuple):
    """A back end's answer to a job that it leaves to the next one."""

    #: Why it cannot take a job of a kind that it offers.
    reason: str = ""


class Backend:
    """A back end overrides the jobs that it offers. It may still decline any one of them, with its reason.

    ``torch_loop.py`` and ``torch_scan.py`` have each job in PyTorch operations, and ``native/`` has it in C.
    """

    #: The choice under :func:`backend` that it belongs to.
    name = "torch"

    def constrain(self, constraint: Constraint, raw: Tensor, bound: Bound) -> Constrained | Declined:
        """``constraint.apply(raw, bound)``, differentiable to any order."""
        return Declined()

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome | Declined:
        """Solve under the stopping rule, or raise ``TooCoarse``.

        The outcome has ``Ax + c`` if it ``keeps_image``. Otherwise its ``x`` is the caller's to change.
        """
        return Declined()

    def map_gradients(
        self, A: RecurrentMap, w: Tensor, x: Tensor, needed: Sequence[bool]
    ) -> list[Tensor | None] | Declined:
        """``A.gradients(w, x, needed)``."""
        return Declined()

    def scan(self, scan: Scan, phi: Activation) -> Trajectory | Declined:
        """The run, with no graph."""
        return Declined()

    def scan_gradients(
        self, scan: Scan, phi: Activation, trajectory: Trajectory, g: Tensor
    ) -> tuple[Tensor, Tensor, Tensor] | Declined:
        """The gradients in ``c``, the start and the coefficients, from the gradient ``g`` in the states."""
        return Declined()

    def reaching(self, linked: Tensor, known: Tensor, symmetric: bool) -> Tensor | Declined:
        """The pixels from which a grid's links lead to a known one. Both tensors hold zeros and ones."""
        return Declined()

    def equal(self, copy: Tensor, current: Tensor) -> bool | Declined:
        """Whether a tensor still has the dtype, device, shape and values of an earlier clone."""
        return Declined()

    def log_norm_bound(self, A: Tensor) -> float | Declined:
        """``μ∞(A)`` in the plain norm, rounded up. It is not finite if an entry is not."""
        return Declined()


@contextmanager
def backend(name: Literal["auto", "native", "torch"]) -> Iterator[None]:
    """Choose what runs the solves that start inside this block, in this thread, and their backward passes.

    Args:
        name: ``"auto"``, the default, takes the native CPU kernel wherever it applies and pays. ``"torch"``
            takes the PyTorch loop. ``"native"`` takes the kernel, or raises an error that says why it cannot.

    >>> import torch_nemo as nemo
    >>> with backend("torch"):
    ...     nemo.Equilibrium(3, 4).solve(torch.ones(3)).backend
    'torch'
    """
    check_choice("backend", name, ("auto", "native", "torch"))
    token = _CHOSEN.set(name)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def chosen() -> str | None:
    """The name in force; None while a graph is traced, since a graph takes the choice when it runs."""
    if torch.compiler.is_compiling():
        return None
    name = _CHOSEN.get()
    return "torch" if name == "auto" and counting_flops() else name
