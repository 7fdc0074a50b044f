"""A whole model with frozen equilibrium layers."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.deploy import calling
from torch_nemo.deploy.layer import STATUSES, FrozenLayer
from torch_nemo.deploy.rnn import FrozenRNN
from torch_nemo.deploy.stream import Stream
from torch_nemo.errors import ConvergenceWarning, check_number
from torch_nemo.modes import has_hooks, has_values, replaced_method
from torch_nemo.nn import ContractingRNN, DeepEquilibrium, EquilibriumLayer, sequences
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.nn.sequences import Sequences, TimeSteps

#: The methods that a frozen layer stands in for, so that it could not honour an override of one.
_CALL = ("__call__", "forward", "_call", "_evaluate", "_run", "_coefficients")


class Frozen(nn.Module):
    """What :func:`freeze` returns: a model from one batch to one batch, in plain PyTorch operations.

    A sample whose solve has not converged comes back as NaN.

    >>> import torch_nemo as nemo
    >>> output, converged = freeze(nemo.Equilibrium(3, 4)).with_status(torch.ones(2, 3))
    >>> output.shape, converged
    (torch.Size([2, 4]), tensor([True, True]))
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Tensor) -> Tensor:
        """``(batch, *) -> (batch, *)``. Outside a traced graph, a failure also gives a warning."""
        output, converged = self.with_status(inputs)
        if not torch.compiler.is_compiling() and not converged.all():
            message = f"{int((~converged).sum())} of {len(converged)} samples did not converge, and are NaN."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return output

    def with_status(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and ``(batch,)``: whether all of each sample's solves converged."""
        if inputs.dim() < 2:
            raise ValueError(f"a frozen model needs a batch dimension; got the shape {tuple(inputs.shape)}")
        statuses: list[Tensor] = []
        token = STATUSES.set(statuses)
        try:
            output = self.model(inputs)
        finally:
            STATUSES.reset(token)
        if not isinstance(output, Tensor):
            raise TypeError(f"a frozen model must return one tensor; got {type(output).__name__}")
        batch = inputs.shape[0]
        converged = inputs.new_ones(batch, dtype=torch.bool)
        for status in statuses if batch else ():
            converged = converged & status.reshape(batch, -1).all(1)
        return output.where(converged.reshape(batch, *[1] * (output.dim() - 1)), torch.nan), converged


class FrozenRecurrent(nn.Module):
    """What :func:`freeze` returns for a model with recurrent layers. It is called as such a layer is.

    Its state is the states of all those layers, side by side in the order in which the model calls them.

    Each layer goes on from its part, in the place of the start that ``forward`` gives it. To start a
    sequence, pass no state, or give an ONNX file zeros. The model then starts as it does itself, such as from
    a learned ``h0``. If its state dies away to exactly zero, the file returns a negligible number, so that it
    does not start again.

    Pieces give the result of the whole if the model looks at other time steps only through its recurrent
    layers. A start that depends on later inputs, as a decoder's does, needs whole sequences. Given a state,
    such a model raises an error, and its file answers with NaN. But if ``forward`` has arguments besides the
    input and ``dt``, one of them may be that start, so a state is accepted.

    >>> output, state = freeze(nemo.ContractingRNN(3, 4))(torch.ones(7, 2, 3))
    >>> output.shape, state.shape
    (torch.Size([7, 2, 4]), torch.Size([1, 2, 4]))
    """

    #: What trial calls have found out about the model. Each is None until a call has needed it.
    _step_argument: str | None = None
    _looks_ahead: bool | None = None

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self.batch_first = next(m.batch_first for m in model.modules() if isinstance(m, FrozenRNN))

    def forward(self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None) -> tuple[Any, Tensor]:
        """The model's output and its last state. With no ``state``, the model starts as it does itself.

        ``dt`` goes to the model's ``forward`` if that takes time steps, and else to every recurrent layer.
        """
        stream = Stream(state)
        output, end = self._run(u, stream, dt)
        if state is not None and stream.own_starts and self._start_looks_ahead(u, dt):
            raise ValueError(
                "this model cannot go on from a state: it starts a recurrent layer from something that "
                "depends on later inputs, such as another layer's last state. Pass whole sequences and no "
                "state, or freeze the encoder and the decoder apart."
            )
        if not torch.compiler.is_compiling() and not end.isfinite().all():
            message = "The state is not finite: an input holds NaN or inf, or a solve did not converge."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return output, end

    def _run(self, u: Sequences, stream: Stream, dt: TimeSteps) -> tuple[Any, Tensor]:
        given = self._arguments(u, dt)
        stream.dt = None if given else dt
        statuses: list[Tensor] = []
        token = STATUSES.set(statuses)
        try:
            output = calling.call(self.model, u, stream, given)
        finally:
            STATUSES.reset(token)
        end = torch.cat(stream.ends, -1)
        if stream.state is not None:
            sequences.check_state(stream.state, tuple(end.shape))
        if dt is not None and not torch.compiler.is_compiling():
            # A trial also fails on bad input, so its finding is kept only now that the call has worked.
            self._step_argument = next(iter(given), "")
        for status in statuses:  # An equilibrium layer that has failed spoils the whole call.
            output = output.where(status.all(), torch.nan)
            end = end.where(status.all(), torch.nan)
        return output, end

    def _arguments(self, u: Sequences, dt: TimeSteps) -> dict[str, TimeSteps]:
        """The keyword that hands ``dt`` to the model, if it takes one."""
        if dt is None:
            return {}
        name = self._step_argument
        if name is None:
            name = calling.step_argument(self.model, u, dt)
        return {name: dt} if name else {}

    def _start_looks_ahead(self, u: Sequences, dt: TimeSteps) -> bool:
        if self._looks_ahead is None and isinstance(u, Tensor) and has_values(u) and u.numel():
            self._looks_ahead = calling.start_looks_ahead(self.model, u, self._arguments(u, dt))
        return bool(self._looks_ahead)


def freeze(model: nn.Module, tol: float = 1e-5) -> Any:
    """A copy of ``model`` for inference, with its dense, convolutional and recurrent layers in plain torch.

    The weights are constrained once, and each equilibrium becomes a loop that stops on its tolerance. The
    result is a :class:`Frozen`, or a :class:`FrozenRecurrent` if the model has recurrent layers.

    A frozen layer computes in float32 at least, even after ``half()``, and switches autocast and TF32 off
    while it runs. Its loop takes at most the steps that the proved rate needs, up to 100,000.

    Args:
        model: A module from one tensor ``(batch, *)`` to another, which keeps its samples in order.
        tol: As for a solver. It is raised to the level of rounding, where it is below that. A layer whose
            ``gamma`` is too near 1 for float32 runs its loop in float64.

    >>> import torch_nemo as nemo
    >>> model, inputs = nn.Sequential(nemo.Equilibrium(3, 4), nn.Linear(4, 2)), torch.randn(5, 3)
    >>> torch.allclose(freeze(model)(inputs), model(inputs), atol=1e-2)
    True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module; got {type(model).__name__}")
    tol = check_number("tol", tol, "a positive number", lambda tol: tol > 0)
    with torch.no_grad():
        # deepcopy takes these in the place of the layers, wherever and however often they are used.
        replacements = {
            id(module): _frozen_layer(module, tol, name or "the model")
            for name, module in model.named_modules()
            if isinstance(module, EquilibriumLayer | DeepEquilibrium | ContractingRNN)
        }
    kind = FrozenRecurrent if any(isinstance(layer, FrozenRNN) for layer in replacements.values()) else Frozen
    return kind(copy.deepcopy(model, replacements)).eval().requires_grad_(False)


def _frozen_layer(module: Any, tol: float, name: str) -> nn.Module:
    kind = type(module)
    base = ContractingRNN if isinstance(module, ContractingRNN) else EquilibriumLayer
    overrides = any(getattr(kind, key, None) is not getattr(base, key, None) for key in _CALL)
    if overrides or not (
        base is ContractingRNN or (isinstance(module, ConstrainedLayer) and module._freezable)
    ):
        raise TypeError(
            f"cannot freeze {name} ({kind.__name__}): only Equilibrium, EquilibriumConv1d, 2d and 3d and "
            "ContractingRNN can be, with their own forward"
        )
    if has_hooks(module):
        raise ValueError(f"cannot freeze {name}: it has a forward hook, which could change what it computes")
    if (key := replaced_method(module)) is not None:
        raise ValueError(f"cannot freeze {name}: its method {key} was replaced, which acts as a forward hook")
    return FrozenRNN(module) if base is ContractingRNN else FrozenLayer(module, tol, name)
