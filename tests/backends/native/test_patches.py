"""The kernel's small patches of a picture, against the same elimination in PyTorch."""

import pytest
import torch

from torch_nemo.backends.dissection.elimination import Arithmetic, Factors, Paths
from torch_nemo.backends.native import library
from torch_nemo.backends.native.patches import NativeFactors

pytestmark = pytest.mark.skipif(library.kernel is None, reason="the kernel is not built")
SIZES = [(1, 1), (1, 4500), (5, 3), (70, 131)]


@pytest.fixture(autouse=True, params=range(library.machine.instruction_set + 1))
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(library.machine, "instruction_set", request.param)


def random_links(size, dtype):
    links = torch.rand(3, 8, *size, dtype=dtype)
    links[:, :3, 0] = links[:, 5:, -1] = 0
    links[:, [0, 3, 5], :, 0] = links[:, [2, 4, 7], :, -1] = 0
    return links


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_directed_solve(size, transposed):
    links = random_links(size, torch.float64)
    slack = torch.rand(3, 1, *size, dtype=torch.float64) ** 20 + 1e-6
    c = torch.randn(3, 2, *size, dtype=torch.float64)
    found = NativeFactors(links, slack, False, Arithmetic()).solve(c, transposed)
    torch.testing.assert_close(found, Factors(links, slack, False, Arithmetic()).solve(c, transposed))


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_the_pixels_that_reach_a_known_one(size):
    linked = (random_links(size, torch.float32) > 0.73).float()
    known = (torch.rand(3, 1, *size) < 0.01).float()
    found = NativeFactors(linked, 0 * known, False, Paths()).solve(known)
    assert torch.equal(found, Factors(linked, 0 * known, False, Paths()).solve(known))
