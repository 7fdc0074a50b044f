"""How the state and the time steps of one call of a whole model reach its recurrent layers."""

from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_nemo.nn import sequences
from torch_nemo.nn.sequences import TimeSteps
from torch_nemo.precision import working_dtype


@dataclass
class Stream:
    """What the caller of a frozen model gives its layers directly, and what the layers hand back.

    Each recurrent layer that is called takes the next part of ``state``, and adds its last one to ``ends``.
    """

    #: The layers' states side by side, in the place of those that the model gives them.
    state: Tensor | None = None
    #: The time steps of every layer. It is set only for a model that takes none itself.
    dt: TimeSteps = None
    #: Whether the call stands for an ONNX file, which can neither be given None nor raise an error.
    is_file: bool = False
    #: The starts and the time steps that the model itself has given its layers.
    own_starts: list[Tensor] = field(default_factory=list)
    own_steps: list[TimeSteps] = field(default_factory=list)
    ends: list[Tensor] = field(default_factory=list)

    def start(self, own: Tensor | None, shape: tuple[int, ...]) -> Tensor | None:
        """The start of the next layer, to which the model has given ``own``. None stands for zeros."""
        if own is not None:
            self.own_starts.append(own)
        if self.state is None:
            return own
        used = sum(end.shape[-1] for end in self.ends)
        given = self.state[..., used : used + shape[-1]]
        if own is None or not self.is_file:
            return given
        sequences.check_state(own, shape)
        return torch.where(is_blank(self.state), _widened(own), _widened(given))

    def steps(self, own: TimeSteps) -> TimeSteps:
        """The time steps of the next layer, to which the model has given ``own``."""
        self.own_steps.append(own)
        dt = own if self.dt is None else self.dt
        if self.is_file and isinstance(dt, Tensor) and torch.compiler.is_compiling():
            dt = _widened(dt)
            return dt.where((dt >= 0) & (dt < torch.inf), torch.nan)
        return dt


STREAM: ContextVar[Stream] = ContextVar("torch_nemo_stream")


def is_blank(state: Tensor) -> Tensor:
    """Which sequences have a state of only zeros. In a file, that asks for the model's own start."""
    return (_widened(state) == 0).all(-1, keepdim=True)


def never_blank(state: Tensor) -> Tensor:
    """``state``, with a negligible number where a sequence has come to rest at exactly zero."""
    negligible = max(torch.finfo(state.dtype).tiny, 1e-30)
    return _widened(state).masked_fill(is_blank(state), negligible).to(state.dtype)


def _widened(tensor: Tensor) -> Tensor:
    """``tensor`` in float32 at least, since onnxruntime can neither compare nor select in bfloat16."""
    return tensor.to(working_dtype(tensor))
