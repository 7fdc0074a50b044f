"""A batch norm takes one update a call, wherever the cell keeps it."""

from collections import deque
from types import ModuleType, SimpleNamespace

import pytest
import torch
from torch import nn

import torch_nemo as nemo
from torch_nemo.cells.reach import reachable_modules


def behind_many_closures(norm):
    for _ in range(40):
        norm = (lambda inner: lambda z: inner(z))(norm)
    return norm


def in_a_long_container(norm):
    table = {"all": deque([*range(5000), (norm,)])}
    return lambda z: table["all"][-1][0](z)


def behind_many_attributes(norm):
    link = SimpleNamespace(following=None, norm=norm)
    for _ in range(20):
        link = SimpleNamespace(following=link)

    def cell(z):
        last = link
        while last.following:
            last = last.following
        return last.norm(z)

    return cell


def in_a_slot(norm):
    class Holder:
        __slots__ = ("kept",)

        def run(self, z):
            return self.kept[0](z)

    holder = Holder()
    holder.kept = [norm]
    return lambda z: holder.run(z)


def in_a_class_in_a_python_module(norm):
    library = ModuleType("models")
    library.Shared = type("Shared", (), {"norm": norm})
    return lambda z: library.Shared.norm(z)


def under_a_computed_name(norm):
    holder = SimpleNamespace(block_1=[norm])
    return lambda z: getattr(holder, f"block_{len(z.shape) - 1}")[0](z)


@pytest.mark.parametrize(
    "hide",
    [
        behind_many_closures,
        in_a_long_container,
        behind_many_attributes,
        in_a_slot,
        in_a_class_in_a_python_module,
        under_a_computed_name,
    ],
)
def test_a_hidden_module_is_found(hide):
    norm, u = nn.BatchNorm1d(3), torch.randn(8, 3)
    hidden = hide(norm)
    nemo.fixed_point(lambda z: hidden(z / 8 + u), torch.zeros(8, 3))
    assert norm.num_batches_tracked == 1


def test_data_that_the_cell_does_not_name_is_not_searched():
    owner = SimpleNamespace(used=[nn.Identity()], data=[nn.ReLU()])
    assert reachable_modules(lambda z: owner.used[0](z)) == owner.used


def test_a_solvers_option_is_not_taken_for_a_keyword():
    with pytest.raises(TypeError, match=r"solver=nemo.Anderson\(tol=0.001, max_iter=9\)"):
        nemo.fixed_point(lambda z: z / 2, torch.zeros(2), tol=1e-3, max_iter=9)
    with pytest.raises(TypeError, match=r"solver=nemo.Anderson\(tol=0.001\)"):
        nemo.DeepEquilibrium(nn.Bilinear(2, 2, 2))(torch.ones(2), torch.zeros(2), tol=1e-3)
    assert nemo.fixed_point(lambda z, tol: 0 * z + tol, torch.zeros(1), tol=3.0).x.item() == pytest.approx(3)
