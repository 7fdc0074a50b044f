"""What a solver may ask of an operator, and sums of operators."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_nemo.activations.base import Activation, Map, Step, check_step
from torch_nemo.activations.lookup import ActivationLike, resolve
from torch_nemo.errors import check_floating
from torch_nemo.operators.contraction import contract
from torch_nemo.samples import Samples


def largest(values: Step) -> float:
    """An empty batch may have no constants, and then any number will do."""
    if not isinstance(values, Tensor):
        return values
    return values.max().item() if values.numel() else 1.0


def smallest(values: Step) -> float:
    if not isinstance(values, Tensor):
        return values
    return values.min().item() if values.numel() else 1.0


class Operator:
    """A map ``F`` on vectors, with its constants in the weighted ℓ1 or ℓ∞ norm given by ``p`` and ``eta``.

    ``F + G`` is the sum of two operators that share a norm.

    Shape: ``(*, n) -> (*, n)``.

    >>> F = nemo.operators.Affine(torch.eye(2)) + nemo.operators.Affine(2 * torch.eye(2))
    >>> F.monotonicity, F.resolvent(torch.ones(2), alpha=1.0)
    (3.0, tensor([0.2500, 0.2500]))
    """

    p: float = math.inf
    eta: Tensor | None = None
    samples: Samples = Samples(1)
    #: An upper bound on the Jacobian's diagonal: for each unit, or one number for all.
    diagonal: Step
    #: A lower bound on how far that diagonal dominates its row (for ``p=1``, its column).
    margins: Step
    #: Whether the Jacobian is the same everywhere.
    affine: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    @cached_property
    def stopping_weights(self) -> Tensor | None:
        """What the operator's norm divides a state's entries by; None for ones."""
        if self.eta is None:
            return None
        return self.eta.reciprocal() if self.p == 1 else self.eta

    def largest_in_sample(self, values: Step) -> Step:
        """The largest of the units' ``values``: one number, or each sample's own if they differ."""
        return largest(values)

    @property
    def monotonicity(self) -> float:
        """The ``c`` of ``−μ(−DF) ≥ c``: positive if strongly monotone, zero if weakly, else negative."""
        return smallest(self.margins)

    @property
    def diag_lipschitz(self) -> float:
        """``diagL(F)``, the largest diagonal entry of the Jacobian."""
        return largest(self.diagonal)

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant in the operator's norm."""
        return largest(2 * self.diagonal - self.margins)

    @property
    def strong(self) -> bool:
        return self.monotonicity > 0

    @property
    def magnitude(self) -> Step:
        """How large the terms that make up ``F(x)`` are, for ``x`` of size 1. It sets the rounding level."""
        return self.lipschitz

    def resolvent(self, x: Tensor, alpha: Step) -> Tensor:
        """``(Id + αF)⁻¹(x)``, for ``x`` of shape ``(*, n)``."""
        self.check_point("x", x)
        alpha = check_step(alpha)
        if not (self.affine or 1 + largest(alpha) * self.monotonicity > 0):
            raise ValueError(
                f"alpha must be below {-1 / self.monotonicity:.6g}: the operator is not monotone"
            )
        return self.resolvent_map(alpha)(x.clone())

    def reflected_resolvent(self, x: Tensor, alpha: Step) -> Tensor:
        """``2 (Id + αF)⁻¹(x) − x``, the Cayley operator."""
        return 2 * self.resolvent(x, alpha) - x

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def check_point(self, name: str, x: Tensor) -> None:
        check_floating(name, x)
        if x.dim() == 0 or (self.eta is not None and x.shape[-1] != len(self.eta)):
            width = "n" if self.eta is None else len(self.eta)
            raise ValueError(f"{name} must have shape (*, {width}); got {tuple(x.shape)}")

    def image(self, x: Tensor) -> Tensor:
        """The dear part of an evaluation. The three methods below take it, where it is at hand."""
        return self(x)

    def value(self, x: Tensor, image: Tensor | None = None) -> Tensor:
        """``F(x)``."""
        return self(x) if image is None else image

    def complement(self, x: Tensor, image: Tensor | None = None) -> Tensor:
        """``x − F(x)``."""
        return x - self.value(x, image)

    def forward_step(self, x: Tensor, alpha: Step, image: Tensor | None = None) -> Tensor:
        """``x − αF(x)``, as a new tensor."""
        value = self.value(x, image)
        return x - alpha * value if isinstance(alpha, Tensor) else x.sub(value, alpha=alpha)

    def resolvent_map(self, alpha: Step) -> Map:
        """The resolvent for a fixed step, as a function that may overwrite its argument."""
        return self.iterated_resolvent(alpha, None)

    def iterated_resolvent(self, alpha: Step, G: "Operator | None") -> Map:
        """The resolvent of ``self + G``, by forward-backward steps on ``y + αF(y) − x + αG(y)``."""
        damping = 1 / (1 + alpha * self.diagonal)
        step = damping * alpha
        factor = 1 - smallest(damping * (1 + alpha * self.monotonicity))
        backward = (lambda z: z) if G is None else G.resolvent_map(step)

        def resolvent(x: Tensor) -> Tensor:
            return contract(
                lambda y: backward(self.forward_step(y, step) + damping * (x - y)), x, factor, self.samples
            )

        return resolvent

    def reflection(self, alpha: Step) -> tuple[Map, Step]:
        """A map ``R`` and a shift ``s`` such that the reflected resolvent is ``z ↦ R(z + s) + s``.

        An affine operator puts its constant in the shift, where a huge entry cannot blur the other units.
        """
        resolvent = self.resolvent_map(alpha)
        return lambda z: 2 * resolvent(z.clone()) - z, 0.0


class Subdifferential(Operator):
    """``∂f``, for the convex ``f`` whose prox is ``activation``. It is monotone in every weighted norm.

    It is set-valued where the activation is flat; a call gives the element of least size.

    >>> Subdifferential("relu").resolvent(torch.tensor([-1.0, 2.0]), 0.5)
    tensor([0., 2.])
    """

    def __init__(self, activation: ActivationLike) -> None:
        self._adopt(resolve(activation))

    @classmethod
    def of(cls, activation: Activation) -> "Subdifferential":
        """The same, for an activation that has been checked already."""
        self = cls.__new__(cls)
        self._adopt(activation)
        return self

    def _adopt(self, activation: Activation) -> None:
        low, high = activation.slope_range
        self.activation = activation
        self.diagonal, self.margins = 1 / low - 1 if low else math.inf, 1 / high - 1

    def __call__(self, x: Tensor) -> Tensor:
        return self.activation.inverse(x) - x

    @property
    def lipschitz(self) -> float:
        return self.diag_lipschitz

    def resolvent_map(self, alpha: Step) -> Map:
        return self.activation.prox_map(alpha)


class Sum(Operator):
    """``F + G``. The terms are regrouped so that a subdifferential, if there is one, is ``G``."""

    def __init__(self, F: Operator, G: Operator) -> None:
        if is_set_valued(F) and is_set_valued(G):
            raise ValueError("a sum can hold one Subdifferential at most; got two")
        if is_set_valued(F):
            F, G = G, F
        if isinstance(G, Sum) and is_set_valued(G):
            F, G = F + G.F, G.G
        if not isinstance(G, Subdifferential):
            _check_same_norm(F, G)
        self.F: Operator = F
        self.G: Operator = G
        self.p, self.eta, self.samples, self.affine = F.p, F.eta, F.samples, F.affine and G.affine

    @property
    def diagonal(self) -> Step:  # type: ignore[override]
        return self.F.diagonal + self.G.diagonal

    @property
    def margins(self) -> Step:  # type: ignore[override]
        return self.F.margins + self.G.margins

    def __call__(self, x: Tensor) -> Tensor:
        return self.F(x) + self.G(x)

    @property
    def lipschitz(self) -> float:
        return self.F.lipschitz + self.G.lipschitz

    def check_point(self, name: str, x: Tensor) -> None:
        self.F.check_point(name, x)
        self.G.check_point(name, x)

    def resolvent_map(self, alpha: Step) -> Map:
        if isinstance(self.G, Subdifferential):
            return self.F.iterated_resolvent(alpha, self.G)
        return self.iterated_resolvent(alpha, None)


def is_set_valued(F: Operator) -> bool:
    return isinstance(F.G if isinstance(F, Sum) else F, Subdifferential)


def _check_same_norm(F: Operator, G: Operator) -> None:
    weights = [op.eta / op.eta.max() for op in (F, G) if op.eta is not None]
    if len(weights) == 1:
        weights.append(torch.ones_like(weights[0]))
    same = not weights or (
        weights[0].shape == weights[1].shape and torch.equal(weights[0], weights[1].to(weights[0]))
    )
    if F.p != G.p or not same:
        raise ValueError(
            f"the terms of a sum must share their norm; got p={F.p}, eta={F.eta} and p={G.p}, eta={G.eta}"
        )
