"""Other recurrent networks, in the form that the series task trains."""

import torch
from torch import Tensor, nn

from torch_nemo.training.tasks.series.model import SeriesModel


class Gated(nn.Module):
    """An LSTM or a GRU under a linear head, with all of its states in one tensor."""

    batch_first = False

    def __init__(self, kind: str, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.rnn, self.head = getattr(nn, kind)(inputs, width, depth), nn.Linear(width, outputs)
        self.is_lstm = kind == "LSTM"
        self.state_size = width * depth * (1 + self.is_lstm)

    def forward(self, u: Tensor, state: Tensor, dt: None) -> tuple[Tensor, Tensor]:
        parts = state[0].unflatten(1, (-1, self.rnn.hidden_size)).transpose(0, 1).contiguous()
        output, last = self.rnn(u, parts.chunk(2) if self.is_lstm else parts)
        return self.head(output), (torch.cat(last) if self.is_lstm else last).transpose(0, 1).flatten(1)[None]


class Ren(nn.Module):
    """The contracting recurrent equilibrium network of ``tsfast``, on its C back end."""

    batch_first = False

    def __init__(self, inputs: int, outputs: int, states: int, neurons: int) -> None:
        from tsfast.models.architectures.ren import REN

        super().__init__()
        self.ren, self.state_size = (
            REN(inputs, outputs, states, neurons, backend="c", return_state=True),
            states,
        )

    def forward(self, u: Tensor, state: Tensor | None = None, dt: None = None) -> tuple[Tensor, Tensor]:
        output, last = self.ren(
            u.transpose(0, 1).contiguous(), state if state is None else state[0].contiguous()
        )
        return output.transpose(0, 1), last["x"][None]


def rival_model(kind: str, size: tuple[int, int]) -> type[SeriesModel]:
    """The task's model with this network. ``size`` is a width and a depth, or states and neurons."""

    class Rival(SeriesModel):
        def build_layers(self) -> list[nn.Module]:
            ends = self.hparams["features"], self.hparams["outputs"]
            return [Ren(*ends, *size) if kind == "REN" else Gated(kind, *ends, *size)]

    return Rival
