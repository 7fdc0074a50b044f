"""A cell's random numbers, while other threads draw their own."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torch_nemo as nemo


def draws_of_another_thread(cell, draw, transformed=False):
    """The other thread draws once in each evaluation of the cell."""
    drawn = []
    with ThreadPoolExecutor(1) as pool:

        def solve(u):
            def f(z, u):
                drawn.append(pool.submit(draw).result())
                return cell(z) / 4 + u

            return nemo.fixed_point(f, torch.zeros(2, 3, 4), u=u).x.sum()

        for _ in range(2):
            u = torch.ones(2, 3, 4, requires_grad=True)
            torch.func.grad(solve)(u) if transformed else solve(u).backward()
    return drawn


def from_torch():
    return torch.rand((), dtype=torch.float64).item()


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize(
    ("cell", "draw"),
    [
        (torch.tanh, from_torch),
        (torch.tanh, random.random),
        (nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True), from_torch),
        (nn.Dropout(), random.random),
        (lambda z: z * random.random(), from_torch),
    ],
)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_generator_that_the_cell_does_not_use_is_never_rewound(cell, draw, transformed):
    drawn = draws_of_another_thread(cell, draw, transformed)
    assert len(set(drawn)) == len(drawn) > 4


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler reads it
@pytest.mark.parametrize("compiled", [False, True])
def test_a_cell_keeps_its_mask_beside_an_idle_thread(compiled):
    def cell(z):
        return nn.functional.dropout(z) / 4 + 1

    def solve():
        torch.manual_seed(0)
        return nemo.fixed_point(cell, torch.zeros(2, 50)).x, torch.rand(1)

    cell = torch.compile(cell, backend="aot_eager") if compiled else cell
    alone = solve()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        assert all(map(torch.equal, solve(), alone)) and alone[0].round().unique().tolist() == [1, 2]
