"""Cells whose buffers are hard to find or to put back, and cells in 16 bits."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_nemo as nemo


def solved(cell, u):
    return nemo.DeepEquilibrium(cell)(u, torch.zeros_like(u))


def test_a_norm_behind_a_modules_function_is_updated_once():
    first, second = nn.BatchNorm1d(4), nn.BatchNorm1d(4)

    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.helper = lambda z: second(z)

        def forward(self, z, u):
            return 0.1 * first(z + u) + 0.1 * self.helper(z + u) + u

    solved(Cell(), torch.randn(16, 4))
    assert first.num_batches_tracked == second.num_batches_tracked == 1


def test_a_lazy_norm_is_updated_as_an_ordinary_one():
    lazy, ordinary, u = nn.LazyBatchNorm1d(), nn.BatchNorm1d(4), torch.randn(16, 4) + 5
    solved(lambda z, u: 0.1 * lazy(z + u) + u, u)
    solved(lambda z, u: 0.1 * ordinary(z + u) + u, u)
    assert torch.allclose(lazy.running_mean, ordinary.running_mean)


def test_a_buffer_that_the_first_evaluation_leaves_alone_is_updated_once():
    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("mean", torch.zeros(4))
            self.register_buffer("constant", torch.ones(4).expand(8, 4))

        def forward(self, z, u):
            self.mean.lerp_(z.detach().mean(0), 0.1)
            return 0.5 * z * self.constant + u

    cell = Cell()
    z = solved(cell, torch.rand(8, 4))
    assert torch.allclose(cell.mean, 0.1 * z.mean(0), rtol=1e-3)


def test_a_buffer_may_change_its_size():
    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("seen", torch.zeros(0))

        def forward(self, z, u):
            self.seen.resize_(len(self.seen) + 1).fill_(1)
            return 0.5 * z + u

    cell = Cell()
    solved(cell, torch.rand(8, 4))
    assert cell.seen.tolist() == [1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_16_bit_cell_converges_to_its_precision(dtype):
    linear, found = nn.Linear(64, 64).to(dtype), []
    rounded = torch.randn(32, 64).to(dtype)
    for each in (dtype, torch.float64):
        linear.to(each)
        u = rounded.to(each, copy=True).requires_grad_()
        z = solved(lambda z, u: torch.tanh(0.5 * linear(z) + u), u)
        found.append(torch.cat([z, *torch.autograd.grad(z.sum(), u)]).double())
    assert (found[0] - found[1]).abs().max() < 8 * torch.finfo(dtype).eps


def test_a_16_bit_tensor_in_a_closure_under_autocast_is_named():
    linear = nn.Linear(4, 4)
    with torch.autocast("cpu"), pytest.raises(RuntimeError, match=r"call \.float\(\)"):
        h = linear(torch.randn(8, 4))
        nemo.fixed_point(lambda z: torch.tanh(0.3 * z + linear(h)), torch.zeros_like(h))


def test_the_jacobian_penalty_in_inference_mode():
    with torch.inference_mode():
        u = torch.full((8, 4), 0.5)
        solution = nemo.DeepEquilibrium(lambda z, u: z * u + u).solve(u, torch.zeros_like(u))
        assert solution.jacobian_penalty().item() == pytest.approx(0.25)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
def test_buffers_that_cannot_be_written_are_left_alone(tmp_path):
    np.save(tmp_path / "ones.npy", np.ones(3, np.float32))
    cell = torch.nn.Module()
    cell.register_buffer("mapped", torch.from_numpy(np.load(tmp_path / "ones.npy", mmap_mode="r")))
    cell.register_buffer("expanded", torch.ones(1).expand(3))
    found = nemo.fixed_point(lambda z: z / 2 + cell.mapped + cell.expanded, torch.zeros(3)).x
    assert torch.allclose(found, torch.full((3,), 4.0), atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "anderson", "broyden"])
@pytest.mark.parametrize("gain", [3, 5])
def test_a_chaotic_batch_is_given_up_early(solver, gain):
    W, u = torch.randn(64, 64) * gain / 8, torch.randn(128, 64)
    with pytest.warns(nemo.ConvergenceWarning, match="128 of 128 samples stopped making progress"):
        solution = nemo.fixed_point(lambda z: torch.sin(z @ W + u), torch.zeros_like(u), solver)
    assert solution.iterations < 400


def test_a_slow_sample_among_chaotic_ones_is_not_given_up():
    W, u = torch.randn(64, 64) * 5 / 8, torch.randn(32, 64)

    def cell(z):
        return torch.cat([torch.sin(z[:-1] @ W + u[:-1]), 0.99 * z[-1:] + u[-1:]])

    with pytest.warns(nemo.ConvergenceWarning, match="31 of 32 samples stopped making progress"):
        solution = nemo.fixed_point(cell, torch.zeros_like(u), "forward_step")
    assert solution.converged[-1] and 400 < solution.iterations < 1500
    assert torch.allclose(solution.x[-1], 100 * u[-1], rtol=0.02)
