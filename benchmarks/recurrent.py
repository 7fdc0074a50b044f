"""The recurrent layer's forward and backward pass, beside those of other recurrent networks."""

import importlib.util
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from benchmarks import device, meters
from benchmarks.counts import Counts, counting
from torch_nemo.training.tasks.series.model import SeriesModel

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


def _series_network() -> nn.Module:
    """The command's default layers, for two inputs and one target."""
    model = SeriesModel(2, 1, mean=[0, 0], std=[1, 1], target_scale=[0, 1], memory=100, usual_start=[0])
    return model.network


def _with_rows_at_gamma(network: nn.Module) -> None:
    """Put each row of A on its bound, as training often does, with a few large entries."""
    for module in network.modules():
        if isinstance(module, nemo.ContractingRNN):
            nn.init.normal_(module.raw_A)


def counted_steps() -> Iterator[tuple[str, int, Counts]]:
    """Each network's time steps, and the counts of a forward and backward pass with no kernel."""
    torch.manual_seed(0)
    long = torch.randn(3000, 1, INPUTS)
    windows = torch.randn(400, 8, 2)
    cases = {
        "32 plain units, uneven": (nemo.ContractingRNN(INPUTS, 32), long, True),
        "32 oscillating units, uneven": (nemo.ContractingRNN(INPUTS, 32, oscillate=True), long, True),
        "the default series network": (_series_network(), windows, False),
        "the default series network, uneven": (_series_network(), windows, True),
    }
    for name, (network, u, is_uneven) in cases.items():
        dt = 2 * torch.rand(u.shape[:2]) if is_uneven else None
        for weights in ("new", "rows at γ"):
            with nemo.backend("torch"), counting() as counts:
                network(u, dt=dt)[0].square().sum().backward()
            yield f"{name}; {weights}", len(u), counts
            _with_rows_at_gamma(network)
