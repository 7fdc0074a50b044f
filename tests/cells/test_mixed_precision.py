"""Cells under the CPU's autocast, against the same cells in float32."""

import pickle

import pytest
import torch
from torch import nn

import torch_nemo as nemo

both_dtypes = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


class Cell(nn.Module):
    """It notes the dtypes of its state and of its product, at each evaluation."""

    def __init__(self):
        super().__init__()
        self.linear, self.norm, self.seen = nn.Linear(16, 16), nn.LayerNorm(16), set()

    def forward(self, z, u):
        product = self.linear(z / 4 + u)
        self.seen.add((z.dtype, product.dtype))
        return self.norm(product).tanh()


def error(found, expected):
    return max(((a - b).norm() / b.norm()).item() for a, b in zip(found, expected, strict=True))


def step(deq, u, dtype=None, weights=1.0):
    with torch.autocast("cpu", dtype, enabled=dtype is not None):
        z = deq(u, torch.zeros_like(u))
    incoming = weights * torch.linspace(-1, 1, z.numel()).view_as(z).mul(99).sin()
    return [z.detach(), *torch.autograd.grad(z, [u, *deq.parameters()], incoming)]


@both_dtypes
@pytest.mark.parametrize("solver", [nemo.Anderson(), nemo.Anderson(tol=1e-7), nemo.Broyden(), nemo.Auto()])
def test_a_solve_ends_early_and_near_the_float32_answer(dtype, solver):
    cell, u = Cell(), torch.randn(32, 16, requires_grad=True)
    expected = step(nemo.DeepEquilibrium(cell), u)
    cell.seen.clear()
    deq = nemo.DeepEquilibrium(cell, solver, mixed_precision=True)
    found = step(deq, u, dtype)
    assert cell.seen == {(torch.float32, dtype)} and found[0].dtype == torch.float32
    assert error(found, expected) < 4 * torch.finfo(dtype).eps
    for report in (deq.last_forward, deq.last_backward):
        assert report.converged.all() and report.iterations < 30


def test_it_changes_nothing_without_autocast_and_is_off_in_an_old_pickle():
    cell, u = Cell(), torch.randn(8, 16, requires_grad=True)
    plain = nemo.DeepEquilibrium(cell)
    del vars(plain)["mixed_precision"]
    old = pickle.loads(pickle.dumps(plain))
    assert error(step(nemo.DeepEquilibrium(cell, mixed_precision=True), u), step(old, u, torch.bfloat16)) == 0


def test_aux_iterates_and_the_penalty_run_under_the_autocast_of_the_solve():
    cell, u = Cell(), torch.randn(8, 16).bfloat16()
    with torch.autocast("cpu"):
        with torch.no_grad():
            cell(u, u)  # Autocast now holds casts of the weights that have no gradient.
        cell.seen.clear()
        solution = nemo.fixed_point(
            lambda z: (cell(z, u), cell(z, u)), 0 * u, iterates=(1,), has_aux=True, mixed_precision=True
        )
    for output in (solution.x, solution.aux, solution.iterates[0], solution.jacobian_penalty()):
        (gradient,) = torch.autograd.grad(output.square().sum(), cell.linear.weight, retain_graph=True)
        assert gradient.abs().sum() > 0
    assert cell.seen == {(torch.float32, torch.bfloat16)}


def test_a_function_that_names_the_keyword_gets_it():
    solution = nemo.fixed_point(
        lambda z, mixed_precision: 0 * z + mixed_precision, torch.zeros(1), mixed_precision=3
    )
    assert solution.x.item() == pytest.approx(3, rel=1e-3)


@both_dtypes
def test_torch_func_and_second_derivatives(dtype):
    deq, u = nemo.DeepEquilibrium(Cell(), mixed_precision=True), torch.randn(8, 16, requires_grad=True)

    def loss(u, enabled):
        with torch.autocast("cpu", dtype, enabled=enabled):
            return deq(u, torch.zeros(8, 16))[:, :5].square().sum()

    def derivatives(enabled):
        (slope,) = torch.autograd.grad(loss(u, enabled), u, create_graph=True)
        return [torch.func.grad(loss)(u, enabled), *torch.autograd.grad(slope.square().sum(), u)]

    assert error(derivatives(True), derivatives(False)) < 16 * torch.finfo(dtype).eps


def test_float16_products_neither_underflow_nor_stall():
    linear, u = nn.Linear(16, 16), torch.randn(32, 16, requires_grad=True)
    deq = nemo.DeepEquilibrium(lambda z, u: torch.tanh(linear(z) + u), mixed_precision=True)
    for weights in (1e-12, 1e12, torch.logspace(-9, 0, 32)[:, None]):
        assert error(step(deq, u, torch.float16, weights), step(deq, u, None, weights)) < 4e-3
        assert deq.last_backward.iterations < 30


def test_a_grad_scaler_skips_the_steps_that_overflow_and_then_trains():
    cell, u = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Tanh()), torch.randn(32, 8)
    deq = nemo.DeepEquilibrium(
        lambda z, u: cell(z / 4 + u), nemo.Anderson(on_failure="raise"), mixed_precision=True
    )
    head = nn.Linear(8, 1)
    optimizer = torch.optim.SGD([*cell.parameters(), *head.parameters()], 0.1)
    scaler, losses = torch.amp.GradScaler("cpu", 2.0**30, backoff_factor=1 / 8), []
    for _ in range(16):
        with torch.autocast("cpu", torch.float16):
            loss = nn.functional.mse_loss(head(deq(u, 0 * u)), u[:, :1])
        optimizer.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
    assert losses[1] == losses[0] > 2 * losses[-1]


@both_dtypes
@pytest.mark.parametrize("solver", ["anderson", "broyden"])
@pytest.mark.parametrize(
    "f", [lambda z, u: z + u, lambda z, u: z + u * (2 + z.sin()), lambda z, u: (9 * z.roll(1, 1) + u).sin()]
)
def test_a_cell_that_does_not_converge_is_reported(dtype, solver, f):
    """A state that drifts far enough is a fixed point of the rounded cell."""
    u = torch.rand(4, 16) + 1
    with torch.autocast("cpu", dtype), pytest.warns(nemo.ConvergenceWarning):
        solution = nemo.fixed_point(lambda z: f(z @ torch.eye(16), u), 0 * u, solver, mixed_precision=True)
    assert not solution.converged.any()


def test_only_the_cell_gets_the_callers_coarse_products():
    seen = {"cell": set(), "backward": set(), "solver": set()}

    def note(place):
        seen[place].add(torch.get_float32_matmul_precision())

    class Watched(nemo.Solver):
        def update(self, problem, x):
            note("solver")
            return x - problem.residual(x)

    def cell(z):
        note("cell")
        if z.requires_grad:
            z.register_hook(lambda g: note("backward"))
        return z / 2 + u

    u = torch.ones(2, 3, requires_grad=True)
    torch.set_float32_matmul_precision("medium")
    try:
        nemo.fixed_point(cell, torch.zeros(2, 3), Watched(), mixed_precision=True).x.sum().backward()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"cell": {"medium"}, "backward": {"medium"}, "solver": {"highest"}}
