"""A cell's two graphs come from its solve. Cells whose graphs change from step to step must be right too."""

import pytest
import torch
from reference import assert_near, randn
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_nemo as nemo
from benchmarks.meters import peak_bytes


class Stashing(torch.autograd.Function):
    """A sine that keeps its argument where no hook sees it."""

    @staticmethod
    def forward(ctx, x):
        ctx.x = x
        return x.sin()

    @staticmethod
    def backward(ctx, g):
        return g * ctx.x.cos()


def hooked(z, u, W):
    h = z @ W + u
    slope = h.detach().cos()
    result = h + (h.sin() - h).detach()
    if h.requires_grad:
        h.register_hook(lambda g: None if g is None else g * slope)
    return result


def is_late(z):
    """The states tend to 4 in their first column, and are below 3.9 after one step."""
    return bool(z[:, 0].min() > 3.9)


def overwriting(z, u, W):
    h = z @ W + u
    h[:, 1:].mul_(0.5 if is_late(z) else 0.9)
    return h.sin()


CELLS = {
    "plain": lambda z, u, W: (z @ W + u).sin(),
    "number": lambda z, u, W: (z @ W + u).sin() * (0.5 if is_late(z) else 0.9),
    "operation": lambda z, u, W: (torch.sin if is_late(z) else torch.cos)(z @ W + u),
    "operand": lambda z, u, W: (z @ W + (u if is_late(z) else u.detach())).sin(),
    "dimension": lambda z, u, W: (z @ W + u).softmax(int(is_late(z))),
    "shape": lambda z, u, W: (z @ W + u + z[z > 3.9].sum() / 99).sin(),
    "view": overwriting,
    "checkpoint": lambda z, u, W: checkpoint(lambda z: (z @ W + u).sin(), z, use_reentrant=False),
    "function": lambda z, u, W: Stashing.apply(z @ W + u),
    "hook": hooked,
}


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize(
    "solver", [nemo.Anderson(), nemo.ForwardStep(1.0, tol=0, max_iter=50, on_failure="ignore")]
)
def test_derivatives_match_the_unrolled_cell(name, solver):
    u, W = randn(3, 4).requires_grad_(), (randn(4, 4) / 8).requires_grad_()

    def f(z):
        return torch.cat([z[:, :1] / 2 + 2, CELLS[name](z, u, W)[:, 1:]], 1)

    def derivatives(z):
        first = torch.autograd.grad(z.square().sum(), [u, W], create_graph=True)
        if name in ("function", "hook"):  # Their own backward passes have no derivative.
            return first
        return first + torch.autograd.grad(first[0].square().sum() + z.sum(), [u, W])

    z = z0 = torch.zeros_like(u)
    for _ in range(60):
        z = f(z)
    assert_near(derivatives(nemo.fixed_point(f, z0, solver).x), derivatives(z), 1e-7)


def test_a_loss_on_what_the_cell_keeps_has_the_path_through_the_equilibrium():
    u, kept = randn(2, 3).requires_grad_(), {}

    def f(z):
        kept["half"] = z / 2
        return kept["half"] + u

    nemo.fixed_point(f, torch.zeros_like(u))
    assert_near(torch.autograd.grad(kept["half"].sum(), u)[0], torch.ones_like(u), 1e-8)


@pytest.mark.parametrize("last", [torch.sin, Stashing.apply])
def test_the_two_graphs_take_the_memory_of_one(last):
    body, u = (
        nn.Sequential(nn.Linear(2, 256), *(nn.Tanh() for _ in range(12)), nn.Linear(256, 2)),
        torch.randn(64, 2),
    )

    def f(z):
        return last(body(z + u))

    one = peak_bytes(lambda: f(u).sum().backward())
    assert peak_bytes(lambda: nemo.fixed_point(f, 0 * u).x.sum().backward()) < 1.2 * one


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
@pytest.mark.parametrize("mix", [nn.BatchNorm1d(4), lambda h: h - h.mean(0) / 9])
@pytest.mark.parametrize("solver", [nemo.Anderson, nemo.Broyden, nemo.Auto])
def test_one_bad_gradient_passes_through_samples_that_mix(bad, mix, solver):
    u, incoming = torch.randn(16, 4, requires_grad=True), torch.ones(16, 4)
    incoming[3, 1] = bad
    deq = nemo.DeepEquilibrium(lambda z, u: mix(z / 4 + u).tanh(), solver(on_failure="raise"))
    deq(u, torch.zeros(16, 4)).backward(incoming)
    assert not u.grad[3].isfinite().all() and deq.last_backward.iterations < 20


def test_a_cell_on_the_meta_device_gives_shapes():
    with torch.device("meta"):
        body, u = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout()), torch.empty(3, 4)
    deq = nemo.DeepEquilibrium(lambda z, u: ({"z": body(z["z"] + u)}, u.sum(1)), has_aux=True)
    solution = deq.solve(u, {"z": u}, True, iterates=(2,))
    (solution.x["z"].sum() + solution.iterates[0]["z"].sum() + solution.jacobian_penalty()).backward()
    assert solution.x["z"].is_meta and solution.x["z"].shape == (3, 4) and body[0].weight.grad.shape == (4, 4)
    assert solution.aux.shape == solution.converged.shape == solution.error_bound.shape == (3,)
