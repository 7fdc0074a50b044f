"""The fully connected equilibrium layer, ``x = φ(Ax + Bu + b)``.

This file says what ``A`` and ``Bu + b`` are. A call is ``EquilibriumLayer._call`` in ``layer.py``:

    A = self.bind()                 # the raw weights, projected: constraints/projection.py
    c = self.inject(u)              # Bu + b
    x = equilibrium(A, c, plan)     # a solve under no_grad, and a hook for its adjoint: autodiff/hook.py

The solve is ``solvers/loop.py`` around a step such as that of ``solvers/forward_backward.py``. By default, a
faster back end may do the work of those files. Under ``nemo.backend("torch")``, they always run.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_alike, check_count, check_number, check_square, check_width
from torch_nemo.maps.dense import Dense
from torch_nemo.modes import own_tensor
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.weights import ConstrainedWeights, ConstraintName, Eta, WeightOptions
from torch_nemo.solvers.lookup import SolverLike


class Equilibrium(ConstrainedLayer):
    """Returns the ``x`` with ``x = φ(Ax + Bu + b)``, where ``A`` is held to ``μ∞(A) ≤ gamma``.

    Args:
        gamma: Below 1, and possibly negative. Nearer 1 the layer is more expressive and slower to solve.
        activation: A name, the matching ``torch.nn`` module, or an :class:`Activation`.
        solver: A name or a :class:`Solver`.
        backward_solver: The solver for gradients, by default ``solver``.
        constraint: ``"projection"`` takes the nearest feasible matrix, which is sparse. ``"diagonal"``
            leaves the other entries free and lowers the diagonal.
        eta: The norm's weights: None for all ones, ``"learn"``, or a positive tensor ``(out_features,)``.

    ``A`` is worked out from the parameter ``raw_A`` on each read, so ``nn.init`` on it has no effect.
    Initialise ``raw_A``, or assign a feasible matrix: ``layer.A = matrix``.

    Shape: ``(*, in_features) -> (*, out_features)``.

    >>> Equilibrium(784, 100)(torch.rand(32, 784)).shape
    torch.Size([32, 100])
    """

    _certifiable = _freezable = True

    def __init__(
        self,
        in_features: int,
        out_features: int,
        gamma: float = 0.95,
        activation: ActivationLike = "relu",
        solver: SolverLike = "auto",
        *,
        backward_solver: SolverLike | None = None,
        constraint: ConstraintName = "projection",
        eta: Eta = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = check_count("out_features", out_features), check_count("in_features", in_features)
        super().__init__(gamma, activation, solver, backward_solver)
        options = WeightOptions(constraint, eta, bias, device, dtype)
        self._weights = ConstrainedWeights.add_to(self, shape, options, self._memo)
        self.out_features, self.in_features = shape
        self.reset_parameters()

    def bind(self) -> Dense:
        """``A``, which is ``raw_A`` projected onto ``μ∞(A) ≤ gamma``."""
        A, thresholds = self._weights.A_for_call(self)
        return Dense(A, thresholds)

    def inject(self, u: Tensor) -> Injection:
        """``Bu + b``."""
        return Injection(torch.nn.functional.linear, u, own_tensor(self, "B"), own_tensor(self, "b"))

    @classmethod
    def from_weights(
        cls,
        A: Tensor,
        B: Tensor,
        b: Tensor | None = None,
        activation: ActivationLike = "relu",
        *,
        gamma: float | None = None,
        eta: Tensor | None = None,
        **options: Any,
    ) -> "Equilibrium":
        """A layer that starts with copies of these weights, in their dtype and on their device.

        By default it finds an ``eta`` with ``μ(A) < 1``, or says that none exists, and takes ``gamma`` a
        little above ``μ(A)``, so that the constraint leaves ``A`` alone. ``options`` go to the constructor.
        """
        check_square("A", A)
        n = len(A)
        check_alike("B", B, "A", A)
        if B.dim() != 2 or len(B) != n:
            raise ValueError(f"B must have shape ({n}, in_features); got {tuple(B.shape)}")
        if b is not None:
            check_alike("b", b, "A", A)
            if b.shape != (n,):
                raise ValueError(f"b must have shape ({n},); got {tuple(b.shape)}")
        A = A.detach()
        eta, mu = norms.contraction(A, None if eta is None else norms.as_eta(eta, n).detach().to(A))
        if gamma is None:
            gamma = mu + (1 - mu) / 8
        check_number("gamma", gamma, f"at least μ(A) = {mu:.6g}, or it changes A", lambda g: g >= mu - 1e-6)
        options = {"device": A.device, "dtype": A.dtype, **options}
        layer = cls(B.shape[1], n, gamma, activation, eta=eta, bias=b is not None, **options)
        with torch.no_grad():
            for parameter, value in ((layer.raw_A, A), (layer.B, B), (layer.b, b)):
                if parameter is not None and value is not None:
                    parameter.copy_(value)
        return layer

    def check_input(self, u: Tensor) -> None:
        check_width("the input", u, self.in_features)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, {super().extra_repr()}"
