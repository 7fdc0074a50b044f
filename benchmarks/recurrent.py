"""The recurrent layer's forward and backward pass, beside those of other recurrent networks."""

import importlib.util
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from benchmarks import device, meters

INPUTS = 8
#: The length and the batch of each problem.
SHAPES = ((1000, 1), (10_000, 1), (512, 32), (5120, 32))
WIDTHS = (8, 32, 256)


def _job(network: nn.Module, u: Tensor) -> meters.Job:
    """The gradients in all weights, for an incoming gradient at every step."""
    network, u = device.place(network), device.place(u)
    weights, incoming = list(network.parameters()), torch.randn_like(network(u)[0])
    return lambda: torch.autograd.grad(network(u)[0], weights, incoming, allow_unused=True)


def contenders(width: int, length: int, batch: int) -> dict[str, meters.Job]:
    u = torch.randn(length, batch, INPUTS)
    jobs = {
        "plain": _job(nemo.ContractingRNN(INPUTS, width), u),
        "oscillating": _job(nemo.ContractingRNN(INPUTS, width, oscillate=True), u),
        "nn.LSTM": _job(nn.LSTM(INPUTS, width), u),
    }
    if importlib.util.find_spec("tsfast") and width <= 128 and device.is_cpu():  # as its C path needs
        kind = importlib.import_module("tsfast.models.architectures.ren").REN
        ren = kind(INPUTS, width, width, width, backend="c", return_state=True)
        jobs["REN"] = _job(ren, u.transpose(0, 1).contiguous())
    return jobs


def rows(budget: float) -> Iterator[list[str]]:
    """The milliseconds of each contender, and how many times as long as plain units it takes."""
    for width in WIDTHS:
        for length, batch in SHAPES if width == 32 else SHAPES[::2]:
            times = meters.medians(contenders(width, length, batch), budget, least=3)
            cells = [f"{1e3 * time:.3g} ({time / times['plain']:.1f})" for time in times.values()]
            yield [str(width), f"{batch} of {length:,}", f"{1e3 * times['plain']:.3g}", *cells[1:], ""][:6]
