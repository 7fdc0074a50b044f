"""The recurrent layer's formulas, as they are written in the manual."""

import torch
from reference import wide

import torch_nemo as nemo
from torch_nemo.backends import parallel_scan


def busy(inputs, n, **options):
    """A float64 layer with short time constants, an active constraint and uneven weights of its norm."""
    rnn = nemo.ContractingRNN(inputs, n, **{"time_constants": (0.5, 8), "dtype": torch.float64, **options})
    rnn.raw_A.data.mul_(2)
    if rnn.log_eta is not None:
        rnn.log_eta.data.normal_(std=0.5)
    return rnn


def run_by_formula(rnn, u, start=None, dt=1.0):
    with nemo.backend("torch"):
        A, n, tau = wide(rnn.A), rnn.hidden_size, wide(rnn.tau)
    offsets = wide(u) @ wide(rnn.B).T + (0 if rnn.b is None else wide(rnn.b))
    z = offsets.new_zeros(u.shape[1], rnn.state_size) if start is None else wide(start[0])
    z = torch.complex(z[:, :n], z[:, n:]) if rnn.oscillate else z
    states = []
    steps = wide(dt) if torch.is_tensor(dt) else torch.as_tensor(dt, dtype=torch.float64)
    for c, step in zip(offsets, steps.expand(u.shape[:2])[..., None], strict=True):
        if rnn.oscillate:
            factor = torch.exp(step * (-1 / tau + 1j * wide(rnn.omega)))
            z = factor * z + (1 - factor.abs()) * rnn.activation(z.real @ A.T + c)
        else:
            s = 1 - A.diagonal().clamp_max(0)
            z = z + (1 - torch.exp(-step * s / tau)) / s * (rnn.activation(z @ A.T + c) - z)
        states.append(torch.cat([z.real, z.imag], 1) if rnn.oscillate else z)
    return torch.stack(states)


def distance(rnn, difference):
    """The norm in which the layer contracts."""
    sizes = difference.unflatten(-1, (-1, rnn.hidden_size)).norm(dim=-2)
    return (sizes / rnn.eta).amax(-1)


def watch_parallel_scan(monkeypatch, forced=False):
    """A list that gets "forward", "backward" or a reason for declining, for each run that took passes.

    If `forced`, the parallel back end takes runs of any size, as if the stepped loop were very slow.
    """
    outcomes, settle = [], parallel_scan._settle

    def watched(run, budget):
        declined = settle(run, budget)
        outcomes.append(declined.reason if declined else type(run).__name__[1:].lower())
        return declined

    monkeypatch.setattr(parallel_scan, "_settle", watched)
    if forced:
        monkeypatch.setattr(parallel_scan, "_break_even", lambda scan, phi: 500)
    return outcomes
