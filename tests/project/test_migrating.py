"""TorchDEQ's features and what replaces them, as in docs/migrating.md, each run in both libraries."""

import copy

import pytest
import torch
import torchdeq
from reference import assert_near, gradients, randn
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint
from torchdeq import get_deq
from torchdeq.loss import fp_correction, jac_reg
from torchdeq.norm import apply_norm, remove_norm, reset_norm
from torchdeq.solver import get_solver
from torchdeq.utils import mem_gc, mixed_init

import torch_nemo as nemo
from examples.torchdeq_pieces import RowScale, spectral_radius

EXACT = {"ift": True, "f_max_iter": 200, "b_max_iter": 200, "f_tol": 1e-13, "b_tol": 1e-13}


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.u = nn.Linear(8, 8).double(), nn.Parameter(randn(4, 8))
        self.z0 = torch.zeros(4, 8).double()

    def forward(self, z):
        return torch.tanh(self.linear(z) + self.u)

    def results(self, z):
        return [z, *gradients(z, list(self.parameters()))]


@pytest.fixture
def f():
    return Cell()


def theirs(f, **options):
    return get_deq(**options)(f, f.z0)[0][-1]


def plain_steps(count, tau=1.0):
    return nemo.ForwardStep(step=tau, tol=0, max_iter=count, on_failure="ignore")


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({}, "anderson"),
        ({"core": "indexing"}, "anderson"),
        ({"ift": False, "hook_ift": True}, "anderson"),
        ({"f_solver": "fixed_point_iter"}, nemo.ForwardStep(step=1.0)),
        ({"f_solver": "anderson"}, nemo.Anderson(nemo.ForwardStep(step=1.0), memory=5)),
        ({"f_solver": "broyden", "b_solver": "broyden"}, nemo.Broyden(memory=20)),
    ],
)
def test_solvers_give_the_same_equilibrium_and_gradients(f, options, solver):
    expected = f.results(theirs(f, **EXACT | options))
    assert_near(f.results(nemo.fixed_point(f, f.z0, solver).x), expected, 1e-7)


@pytest.mark.parametrize("name", ["anderson", "broyden"])
@torch.no_grad()
def test_a_solver_called_directly(f, name):
    expected = get_solver(name)(f, f.z0, max_iter=100, tol=1e-12)[0]
    assert_near(nemo.fixed_point(f, f.z0, nemo.solvers.resolve(name)).x, expected, 1e-8)


def test_a_tuple_state_is_unpacked_by_the_caller(f):
    def pair(z, y):
        return f(z) + y.mean(1, keepdim=True) / 4, z[:, :3].sin() / 2

    start = f.z0, f.z0[:, :3]
    expected = get_deq(**EXACT)(pair, start)[0][-1]
    assert_near(nemo.fixed_point(lambda z: pair(*z), start).x, expected, 1e-8)


@pytest.mark.parametrize(("name", "tau"), [("fixed_point_iter", 0.6), ("simple_fixed_point_iter", 1.0)])
def test_a_fixed_number_of_steps_returns_the_last(f, name, tau):
    deq = get_deq(f_solver=name, f_max_iter=5).eval()
    expected = deq(f, f.z0, solver_kwargs={"tau": tau, "return_final": True})[0][-1]
    assert_near(nemo.fixed_point(f, f.z0, plain_steps(5, tau)).x, expected, 1e-12)


def test_a_missed_tolerance_warns_and_the_solver_can_change_for_evaluation(f):
    deq = nemo.DeepEquilibrium(lambda z, u: f(z), nemo.Anderson(max_iter=2)).eval()
    with pytest.warns(nemo.ConvergenceWarning):
        deq(None, f.z0)
    deq.solver = nemo.Anderson(max_iter=200)
    expected = get_deq(f_max_iter=2, eval_f_max_iter=200, f_tol=1e-13).eval()(f, f.z0)[0][-1]
    assert_near(deq(None, f.z0), expected, 1e-8)


def test_the_tolerance_holds_at_any_scale(f):
    tiny = nemo.fixed_point(lambda z: 1e-9 * f(1e9 * z), f.z0, nemo.Anderson(tol=1e-6)).x
    assert_near(1e9 * tiny, theirs(f, **EXACT), 1e-5)


def test_mixed_init():
    ours, expected = torch.randn(20_000) * (torch.rand(20_000) < 0.5), mixed_init((20_000,))
    assert_near(
        [(ours == 0).float().mean(), ours.std()], [(expected == 0).float().mean(), expected.std()], 0.04
    )


@pytest.mark.parametrize(
    ("options", "backward_solver"),
    [({"grad": 1}, nemo.Truncated(0)), ({"grad": 4, "tau": 0.6}, plain_steps(4, 0.6))],
)
def test_inexact_gradients(f, options, backward_solver):
    expected = f.results(theirs(f, **EXACT | {"ift": False} | options))
    assert_near(f.results(nemo.fixed_point(f, f.z0, backward_solver=backward_solver).x), expected, 1e-7)


def test_the_gradient_steps_come_on_top_of_f_max_iter(f):
    deq = get_deq(f_max_iter=12, n_states=3, grad=1, f_tol=0.0)
    solution = nemo.fixed_point(f, f.z0, plain_steps(15), iterates=(5, 10))
    assert_near([*solution.iterates, solution.x], deq(f, f.z0)[0], 1e-12)
    assert_near([nemo.fixed_point(f, f.z0, plain_steps(12)).x], deq.eval()(f, f.z0)[0], 1e-12)


def test_unrolling_is_a_loop(f):
    assert_near(f.results(f(f(f(f.z0)))), f.results(theirs(f, f_max_iter=0, grad=3)), 1e-12)


def test_iterates_and_their_weighted_loss(f):
    expected = get_deq(core="indexing", indexing=[2, 4], **EXACT | {"f_tol": 0.0})(f, f.z0)[0]
    solution = nemo.fixed_point(f, f.z0, nemo.ForwardStep(step=1.0), iterates=(3, 5))
    states = [*solution.iterates, solution.x]
    assert_near(states, expected, 1e-8)
    loss = sum(0.8**k * z.square().mean() for k, z in enumerate(reversed(states)))
    assert_near(loss, fp_correction(lambda z: z.square().mean(), (expected,), gamma=0.8), 1e-8)


def test_the_jacobian_penalty(f):
    solution = nemo.fixed_point(f, f.z0)
    z = solution.x.detach().requires_grad_()
    assert_near(solution.jacobian_penalty(400), jac_reg(f(z), z, vecs=400), 0.1)


def test_checkpointing(f):
    expected = f.results(get_deq(**EXACT)(lambda z: mem_gc(f, (z,)), f.z0)[0][-1])
    inside = nemo.fixed_point(lambda z: checkpoint(f, z, use_reentrant=False), f.z0).x
    around = checkpoint(lambda z0: nemo.fixed_point(f, z0).x, f.z0, use_reentrant=False)
    assert_near([*f.results(inside), *f.results(around)], 2 * expected, 1e-7)


def test_how_the_reports_differ(f):
    written, deq = [], nemo.DeepEquilibrium(lambda z, u: f(z), plain_steps(6))
    states, info = get_deq(ift=True, f_max_iter=7, f_tol=0.0)(f, f.z0, backward_writer=written.append)
    solution = deq.solve(None, f.z0, trace=True)
    assert info["abs_trace"].shape == (4, 8) and solution.trace.shape == (6, 4) and solution.iterations == 6
    ratios = info["abs_trace"][:, 2:] / solution.trace.T  # of the ℓ2 norm of 8 entries to their ℓ∞ norm
    assert ((ratios >= 1) & (ratios <= 8**0.5)).all() and torch.equal(solution.residual, solution.trace[-1])
    residual, size = (f(solution.x) - solution.x).abs(), solution.x.abs()
    relative = torch.maximum(residual.amax(1) / size.amax(1), residual.sum(1) / size.sum(1))
    assert_near(deq.last_forward.relative_residual, relative, 1e-9)
    (states[-1] + solution.x).sum().backward()
    assert len(written) == 1 and solution.backward is deq.last_backward is not None


def test_the_spectral_radius(f):
    z = nemo.fixed_point(f, f.z0).x.detach()
    jacobians = (1 - z.square())[..., None] * f.linear.weight
    assert_near(spectral_radius(f, z), torch.linalg.eigvals(jacobians).abs().amax(1), 0.02)
    f.linear.weight.data = f.linear.weight.data.abs() / 2  # TorchDEQ's estimate needs a real eigenvalue
    (*_, z), info = get_deq(**EXACT).eval()(f, f.z0, sradius_mode=True)
    assert_near(spectral_radius(f, z), info["sradius"], 1e-3)


def _dropouts():
    """TorchDEQ's module, the page's replacement, and the dimensions of their input."""
    yield torchdeq.dropout.VariationalDropout(), nn.Dropout(), 3
    for k in (1, 2, 3):
        features, tokens = (getattr(torchdeq.dropout, f"VariationalDrop{w}{k}d") for w in ("out", "Token"))
        drop = getattr(nn, f"Dropout{k}d")()
        yield features(), lambda z, drop=drop: drop(z.movedim(-1, 1)).movedim(1, -1), k + 2
        yield features(token_first=False), drop, k + 2
        yield tokens(), lambda z: z * nn.Dropout()(torch.ones_like(z[..., :1])), k + 2
        yield tokens(token_first=False), lambda z: z * nn.Dropout()(torch.ones_like(z[:, :1])), k + 2


@pytest.mark.parametrize(("original", "replacement", "dims"), list(_dropouts()))
def test_a_dropout_mask_is_shared_along_the_same_dimensions(original, replacement, dims):
    def shared(mask):
        return [bool((mask.std(dim) == 0).all()) for dim in range(dims)], mask.unique().tolist()

    ones = torch.ones([5] * dims)
    held = nemo.fixed_point(lambda z: replacement(ones + 0 * z), 0 * ones).x
    assert shared(held.round()) == shared(original(ones))


@pytest.mark.parametrize("kind", ["weight_norm", "spectral_norm", "no_scale"])
def test_normalised_weights_train_alike(f, kind):
    original = copy.deepcopy(f)
    if kind == "weight_norm":
        apply_norm(original, kind)
        parametrizations.weight_norm(f.linear)
    else:
        apply_norm(
            original, "spectral_norm", args={"sn_n_power_iters": 300, "norm_no_scale": kind == "no_scale"}
        )
        parametrizations.spectral_norm(f.linear, n_power_iterations=300)
    if kind == "spectral_norm":
        parametrize.register_parametrization(f.linear, "weight", RowScale(f.linear.weight))
    optimizer = torch.optim.SGD([*f.parameters(), *original.double().parameters()], lr=0.3)
    for _ in range(3):
        reset_norm(original)
        with parametrize.cached():
            ours = nemo.fixed_point(f, f.z0).x
        expected = theirs(original, **EXACT)
        assert_near(ours, expected, 1e-6)
        optimizer.zero_grad()
        (ours.square().mean() + expected.square().mean()).backward()
        optimizer.step()
    reset_norm(original), remove_norm(original), parametrize.remove_parametrizations(f.linear, "weight")
    assert_near(f.linear.weight, original.linear.weight, 1e-6)


def test_from_weights_refuses_the_pages_cell():
    with pytest.raises(ValueError, match="well posed"):
        nemo.Equilibrium.from_weights(nn.Linear(16, 16).weight, torch.eye(16), activation="tanh")


def trained_loss(solve, seed):
    """The page's first cell, after 60 steps on the sign of a product."""
    torch.manual_seed(seed)
    inject, linear, head = nn.Linear(8, 32), nn.Linear(32, 32), nn.Linear(32, 2)
    u = torch.randn(256, 8)
    labels = (u[:, 0] * u[:, 1] > 0).long()
    optimizer = torch.optim.Adam(nn.ModuleList([inject, linear, head]).parameters(), lr=0.01)
    for _ in range(60):
        c = inject(u)
        z = solve(lambda z, c=c: torch.tanh(linear(z) + c), torch.zeros_like(c))
        loss = nn.functional.cross_entropy(head(z), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return loss.item()


@pytest.mark.filterwarnings("ignore::torch_nemo.ConvergenceWarning")
def test_the_ported_model_trains_though_its_cell_stops_contracting():
    solver = nemo.Anderson(tol=1e-3, max_iter=40)
    losses = [trained_loss(lambda f, z0: nemo.fixed_point(f, z0, solver).x, seed) for seed in range(5)]
    # Such a training is chaotic: rounding alone can double one seed's loss. Chance is 0.69.
    assert sum(losses) / len(losses) < 0.2
