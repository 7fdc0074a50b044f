"""The options of ``nn.GRU`` that ``ContractingRNN`` lacks, and the code to write in their place."""

from typing import Any, NamedTuple

from torch_nemo.errors import check_count, check_flag, check_number

#: The arguments of ``nn.GRU`` after its two sizes.
_POSITIONAL = ("num_layers", "bias", "batch_first", "dropout", "bidirectional")
_IMPORTS = "import torch\nimport torch_nemo as nemo\n"

_STACK = """
rnn = nemo.nn.RNNStack(
{modules})
"""
_STACK_NOTE = "Its state is (1, batch, features), with the states of the layers side by side."

_BOTH_WAYS = """
class Bidirectional(torch.nn.Module):
    def __init__(self):
        super().__init__()
        sizes = {sizes}
        self.ahead = torch.nn.ModuleList({layer} for size in sizes)
        self.back = torch.nn.ModuleList({layer} for size in sizes)

    def forward(self, u):
        states = []
        for ahead, back in zip(self.ahead, self.back):{dropout}
            ahead_output, ahead_state = ahead(u)
            back_output, back_state = back(u.flip({time}))
            u = torch.cat([ahead_output, back_output.flip({time})], -1)
            states += [ahead_state, back_state]
        return u, torch.cat(states)

rnn = Bidirectional()
"""
_DROPOUT_BETWEEN = """
            if states:
                u = torch.nn.functional.dropout(u, {}, self.training)"""
_BOTH_WAYS_NOTE = (
    "The sequences of a batch must have one length, since the flip would put their padding first."
)


class GRUOptions(NamedTuple):
    """A layer as its caller asked for it."""

    input_size: int
    hidden_size: int
    num_layers: int
    dropout: float
    bidirectional: bool
    bias: bool
    batch_first: bool
    oscillate: bool

    def refuse_positional(self, arguments: tuple[Any, ...]) -> None:
        """Raise if the ``arguments`` after the sizes are ``nn.GRU``'s. No count is a valid ``gamma``."""
        first, second, *further = arguments
        if type(first) is not int or first < 1:
            if further:
                raise TypeError("ContractingRNN takes its arguments after activation only by keyword")
            return
        given = arguments if isinstance(second, bool) else (first,)
        meant = self._replace(**dict(zip(_POSITIONAL, given, strict=False)))
        raise ValueError(
            f"gamma must be a finite number below 1; got {first}. The third argument of ContractingRNN is "
            f"gamma, where that of nn.GRU is num_layers. If you meant num_layers={first}, {meant._remedy()}"
        )

    def refuse_missing(self) -> None:
        """Raise unless the options ask for one layer that runs forward in time."""
        check_count("num_layers", self.num_layers)
        check_number("dropout", self.dropout, "a probability", lambda p: 0 <= p <= 1)
        check_flag("bidirectional", self.bidirectional)
        defaults = {"num_layers": 1, "dropout": 0, "bidirectional": False}
        asked = [
            f"{name}={getattr(self, name)}" for name in defaults if getattr(self, name) != defaults[name]
        ]
        if not asked:
            return
        problem = (
            f"ContractingRNN is one layer that runs forward in time, so it cannot take {', '.join(asked)}."
        )
        if self.dropout and self.num_layers == 1:
            problem += " In nn.GRU, dropout acts between layers, and so does nothing with only one."
        raise ValueError(f"{problem} Instead, {self._remedy()}")

    def _remedy(self) -> str:
        width = self.hidden_size * (1 + self.oscillate) * (1 + self.bidirectional)
        sizes = [self.input_size, *[width] * (self.num_layers - 1)]
        if self.bidirectional:
            note = f" {_BOTH_WAYS_NOTE}"
            code = _BOTH_WAYS.format(
                sizes=sizes,
                layer=self._layer("size"),
                dropout=_DROPOUT_BETWEEN.format(self.dropout) if self.dropout and self.num_layers > 1 else "",
                time=-2 if self.batch_first else 0,
            )
        elif self.num_layers > 1:
            note = f" {_STACK_NOTE}"
            between = f"    torch.nn.Dropout({self.dropout}),\n" if self.dropout else ""
            code = _STACK.format(modules=between.join(f"    {self._layer(size)},\n" for size in sizes))
        else:
            note = ""
            code = f"\nrnn = {self._layer(self.input_size)}\n"
        return f"write the code below, and give each layer any other options.{note}\n\n{_IMPORTS}{code}"

    def _layer(self, input_size: int | str) -> str:
        defaults = {"oscillate": False, "batch_first": False, "bias": True}
        options = [
            f", {name}={getattr(self, name)}" for name in defaults if getattr(self, name) != defaults[name]
        ]
        return f"nemo.ContractingRNN({input_size}, {self.hidden_size}{''.join(options)})"
