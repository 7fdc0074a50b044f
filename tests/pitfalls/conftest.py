"""Each test here rules out one kind of fault, for every kind of layer."""

import math
import re
from functools import partial

import pytest
import torch
from devices import target
from pairs import leave_out
from small_graphs import OnSmallGraphs
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_nemo as nemo
from examples.custom_layer import LowRankEquilibrium
from examples.gated_layer import GatedEquilibrium
from torch_nemo.backends.native import library


class Dense:
    """Builds small layers of one kind, with `n` units or channels, and inputs for them."""

    space = ()
    inputs = 3
    groups = 1
    constrained = certifiable = True
    #: Whether it runs under every solver, or shares so much with another kind that a few will do.
    every_solver = True
    #: The solvers besides "auto" that the kernel runs on it.
    native_solvers = ("forward_step", "forward_backward", "peaceman_rachford")

    def layer(self, n=4, dtype=torch.float64, **options):
        return target.place(self.build(n, dtype, **options))

    def input(self, *batch, dtype=torch.float64):
        return target.place(self.draw(batch, dtype))

    def build(self, n, dtype, **options):
        return nemo.Equilibrium(3, n, dtype=dtype, **options)

    def draw(self, batch, dtype):
        return torch.randn(*batch, 3, *self.space, dtype=dtype)

    def bound_input(self, u):
        """The inputs that `A` depends on."""
        return ()

    def raw(self, layer):
        """A parameter behind `A`."""
        return layer.raw_A

    def set_diagonal(self, layer, value):
        """Make `raw_A` a multiple of the identity."""
        with torch.no_grad():
            centre = layer.raw_A.zero_()[(..., *[1] * len(self.space))]
            centre.diagonal().fill_(value)


class Conv(Dense):
    native_solvers = ("forward_step", "forward_backward")

    def __init__(self, space, padding_mode):
        self.space, self.padding_mode, self.every_solver = space, padding_mode, len(space) == 2

    def build(self, n, dtype, **options):
        kind = getattr(nemo, f"EquilibriumConv{len(self.space)}d")
        return kind(3, n, padding_mode=self.padding_mode, dtype=dtype, **options)


class Spread(Conv):
    """Dilated, grouped and padded. Along the width of its state, the outer taps wrap onto the centre."""

    inputs = 4
    groups = 2

    def __init__(self):
        super().__init__((4, 2), "circular")
        self.every_solver = False

    def build(self, n, dtype, **options):
        geometry = {"dilation": 2, "groups": math.gcd(n, self.groups), "padding": (3, 2)}
        return nemo.EquilibriumConv2d(
            self.inputs, n, padding_mode="circular", dtype=dtype, **geometry, **options
        )

    def draw(self, batch, dtype):
        return torch.randn(*batch, self.inputs, 2, 2, dtype=dtype)

    def set_diagonal(self, layer, value):
        centre = layer.raw_A.data.zero_()[..., 1, 1]
        rows = torch.arange(len(centre))
        centre[rows, rows % centre.shape[1]] = value


class LowRank(Dense):
    """The example's layer. It has no `eta` and no choice of constraint."""

    constrained = certifiable = False

    def build(self, n, dtype, eta=None, constraint=None, **options):
        return LowRankEquilibrium(3, n, dtype=dtype, **options)

    def raw(self, layer):
        return layer.U

    def set_diagonal(self, layer, value):
        layer.U.data.fill_(value), layer.V.data.abs_()


class Gated(LowRank):
    """The other example's layer, whose A differs by sample."""

    def build(self, n, dtype, eta=None, constraint=None, **options):
        return GatedEquilibrium(3, n, dtype=dtype, **options)

    def bound_input(self, u):
        return (u,)

    def raw(self, layer):
        return layer.raw_W

    def set_diagonal(self, layer, value):
        layer.raw_W.data.zero_().diagonal().fill_(value)


class Graph(Dense):
    space = (3,)
    native_solvers = ()
    certifiable = False

    def __init__(self, aggr, every_solver):
        self.aggr, self.every_solver = aggr, every_solver

    def build(self, n, dtype, **options):
        return OnSmallGraphs(3, n, self.aggr, dtype=dtype, **{"gamma": 0.95, **options})

    def set_diagonal(self, layer, value):
        layer.raw_W.data.zero_()
        layer.raw_A.data.zero_().diagonal().fill_(value)


KINDS = {
    "dense": Dense(),
    "zeros": Conv((2, 3), "zeros"),
    "circular": Conv((2, 3), "circular"),
    "conv1d": Conv((4,), "circular"),
    "conv3d": Conv((2, 1, 2), "zeros"),
    "spread": Spread(),
    "graph_mean": Graph("mean", every_solver=False),
    "graph_max": Graph(["mean", "max"], every_solver=False),
    "low_rank": LowRank(),
    "gated": Gated(),
}
#: One kind of each family. The others differ from these only in their map's products.
FAMILIES = ("dense", "circular", "graph_max", "low_rank", "gated")


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture
def keeping_products():
    """Calls a function under a selective checkpoint that keeps the results of products and convolutions."""
    aten = torch.ops.aten
    kept = [aten.mm.default, aten.addmm.default, aten.bmm.default, aten.convolution.default]
    contexts = partial(create_selective_checkpoint_contexts, kept)
    return partial(checkpoint, use_reentrant=False, context_fn=contexts)


@pytest.fixture
def all_kinds():
    return list(KINDS.values())


@pytest.fixture(params=["native", "torch"], autouse=True)
def backend(request):
    """Under "native", a solve that would fall back to the PyTorch loop is an error."""
    if not target.is_cpu:  # As for a user, the choice is left open, and the kernel must decline.
        yield request.param
        return
    if request.param == "native" and library.kernel is None:
        pytest.skip("the kernel was not built")
    with nemo.backend(request.param):
        yield request.param


def applies(item):
    options = item.callspec.params if hasattr(item, "callspec") else {}
    if "pitfalls" not in item.path.parts:
        return True
    kind, solver = KINDS.get(options.get("kind")), options.get("solver", "auto")
    name = solver if isinstance(solver, str) else getattr(solver, "__name__", "auto")
    name = re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()
    named = name != "auto"
    if target.is_cpu and item.get_closest_marker("device_only"):
        return False
    if options["backend"] == "native" and item.get_closest_marker("loop_only"):
        return False
    if "rnn" in options:
        return True
    if options["backend"] == "native" and (
        kind is None or (named and name not in kind.native_solvers) or not kind.constrained
    ):
        return False  # the PyTorch loop would run it again
    if kind is None:
        return True
    if any(
        item.get_closest_marker(need) and not getattr(kind, need) for need in ("constrained", "certifiable")
    ):
        return False
    kernel_runs_it = kind.constrained and target.is_cpu
    if item.get_closest_marker("once_a_kind") and options["backend"] == "torch" and kernel_runs_it:
        return False
    # On a graph, a resolvent is a long inner solve. test_graph.py runs every solver.
    return kind.every_solver or not named or (name == "peaceman_rachford" and not isinstance(kind, Graph))


def repeats_a_family(item):
    return item.get_closest_marker("once_a_family") and item.callspec.params["kind"] not in FAMILIES


def needs_the_kernel(item):
    return hasattr(item, "callspec") and item.callspec.params.get("backend") == "native"


def pytest_collection_modifyitems(config, items):
    if not target.is_cpu:
        kept = [item for item in items if not needs_the_kernel(item)]
        leave_out(config, items, kept, "with the kernel, which runs only on a CPU")
    reason = "of a pitfall with a layer, a back end or a device that it does not apply to"
    leave_out(config, items, filter(applies, items), reason)
    if not config.getoption("--all-combinations"):
        kept = [item for item in items if not repeats_a_family(item)]
        leave_out(
            config, items, kept, "of a slow pitfall with a related layer (--all-combinations runs them)"
        )
