"""`converged` means a small error, at every scale of the weights and from every start."""

import dataclasses
import random
import warnings

import pytest
import torch
from reference import ACTIVATIONS, SOLVERS, assert_near, equilibrium, gradients, randn

import torch_nemo as nemo
from torch_nemo.operators import Affine, Function, Subdifferential
from torch_nemo.solvers.limits import limits

# Their steps hold an inner solve, which crawls on a stiff problem.
NESTED = ("proximal_point", "cayley")


@pytest.fixture(params=["auto", "torch"], autouse=True)
def backend(request):
    with nemo.backend(request.param):
        yield request.param


def exact(A, c, phi):
    """Newton's method from the result of a long per-unit iteration, with the reference's derivatives."""
    with torch.no_grad():
        start = nemo.solve(A, c, phi, nemo.Anderson("forward_backward", tol=1e-15, on_failure="ignore")).x
    return equilibrium(A, c, phi, start)


@pytest.mark.parametrize("seed", range(60))
def test_a_random_layer_is_right_or_says_that_it_is_not(seed, backend):
    seed += 100 * (backend == "torch")
    pick = random.Random(seed).choice
    torch.manual_seed(seed)
    scale, dtype = 10.0 ** pick(range(-6, 9)), pick([torch.float32, torch.float64])
    name = pick([name for name in SOLVERS + ["auto"] * 5 if scale < 10 or name not in NESTED])
    name = "auto" if backend == "auto" else name
    solver = type(nemo.solvers.resolve(name))(tol=pick([None, None, 1e-8]), max_iter=600, on_failure="ignore")
    eta, phi = pick([None, "learn", randn(6).exp()]), pick(list(ACTIVATIONS))
    layer = nemo.Equilibrium(
        3, 6, 0.9, phi, solver, constraint=pick(["projection", "diagonal"]), eta=eta, dtype=dtype
    )
    layer.raw_A.data.normal_(std=scale)
    layer.B.data.mul_(pick([1, scale]))
    if layer.log_eta is not None:
        layer.log_eta.data.normal_()
    u = torch.randn(3, 3, dtype=dtype, requires_grad=True)
    x0 = pick([None, None, layer(u).detach(), torch.randn(3, 6)])

    solution = layer.solve(u, x0)
    expected = exact(layer.A.double(), u.double() @ layer.B.double().T + layer.b.double(), phi)
    error, size = (solution.x - expected).abs().amax(1), expected.abs().amax(1)
    assert layer.log_norm() <= 0.9
    assert (error <= solution.error_bound + 1e-14 * max(scale, 1) * size).all()
    small = 3e-3 if dtype == torch.float32 else 1e-8 * max(scale, 1) ** 0.75
    assert (error <= small * size + 1e-6 * (size == 0))[solution.converged].all()
    assert (solution.residual <= size / 2 + 1e-6 * (size == 0))[solution.converged].all()
    inputs = [u, layer.raw_A, layer.B]
    found = gradients(solution.x, inputs)
    if scale <= 1:
        assert solution.converged.all() and solution.backward.converged.all()
    if solution.converged.all() and solution.backward.converged.all():
        for mine, theirs in zip(found, gradients(expected, inputs), strict=True):
            assert (mine - theirs).abs().max() <= 10 * small * theirs.abs().max() + 1e-30


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_warm_start_at_the_rounding_level_has_the_cold_gradient(solver):
    layer = nemo.Equilibrium(
        8, 32, solver=type(nemo.solvers.resolve(solver))(tol=1e-8, on_failure="ignore", max_iter=200)
    )
    u = torch.randn(4, 8, requires_grad=True)
    assert_near(gradients(layer(u, x0=layer(u).detach()), u), gradients(layer(u), u), 1e-5)


def test_a_huge_matrix_is_solved_and_not_excused():
    A, c = 1e7 * torch.tensor([[-1, 0.95], [0.95, -1]]), torch.full((2,), 2.5e5)
    solution = nemo.solve(A, c, "hardtanh")
    assert solution.converged and solution.x.dtype == torch.float32
    assert_near(solution.x, torch.full((2,), 2.5e5 / 500_001), 1e-4)


def test_a_mode_that_float32_cannot_see_is_found_or_reported():
    A, c = torch.tensor([[-1e7, 1e7], [1e7, -1e7]]), torch.tensor([1e7 + 2, -1e7])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = nemo.solve(A, c, "identity")
    assert bool(caught) != bool(solution.converged)
    assert caught or torch.allclose(solution.x, torch.tensor([1.5, 0.5]), rtol=1e-3)


def test_a_problem_that_float64_cannot_resolve_ends_early_and_says_why():
    A, c = 1e15 * nemo.project(randn(6, 6), -0.5), 1e15 * randn(4, 6)
    with pytest.warns(nemo.ConvergenceWarning, match="stalled.*float64 cannot resolve"):
        assert nemo.solve(A, c, "identity").iterations < 1000


def test_slow_progress_is_not_a_stall():
    solver = nemo.ForwardStep(step=0.01, tol=1e-12)
    A = 1e5 * torch.tensor([[0.0, 1.0], [0.0, 0.0]], dtype=torch.float64)
    solution = nemo.solve(A, torch.tensor([1.0, -1.0]).double(), solver=solver)
    assert solution.residual <= 1e-12


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solver", ["anderson", "auto", nemo.Anderson(memory=2, every=3)])
@pytest.mark.parametrize("G", [None, Subdifferential("relu")])
def test_a_problem_with_no_zero_never_converges(solver, dtype, G):
    laplacian = torch.tensor([[1.0, -1.0], [-1.0, 1.0]], dtype=dtype)
    for F in (
        Affine(laplacian, -torch.tensor([1.0, 0.3], dtype=dtype)),
        Function(lambda x: x.tanh() - 2, 0, 1),
    ):
        with pytest.warns(nemo.ConvergenceWarning):
            solver = dataclasses.replace(nemo.solvers.resolve(solver), max_iter=300)
            assert not nemo.find_zero(F, G, torch.zeros(2, dtype=dtype), solver).converged


@pytest.mark.parametrize("G", [None, Subdifferential("relu")])
def test_an_operator_that_is_only_scaled_up_still_converges(G):
    A, b = torch.eye(5) - nemo.project(torch.randn(5, 5), 0.5), torch.randn(3, 5)
    found, expected = (nemo.find_zero(Affine(s * A, s * b), G, torch.zeros(5)).x for s in (1e6, 1.0))
    assert_near(found, expected, 1e-3)


def test_a_unit_with_a_small_weight_is_not_overlooked():
    """The start is off by half in the small unit, and consistent with that in the large one."""
    A, c = torch.tensor([[0.0, 1e6], [0.0, 0.0]]).double(), torch.tensor([0.0, 1.0]).double()
    solution = nemo.solve(A, c, solver=nemo.Auto(tol=1e-4), x0=torch.tensor([5e5, 0.5]))
    assert_near(solution.x, torch.tensor([1e6, 1.0]), 1e-4)


@pytest.mark.parametrize("u", [1e4, 1e-7])
def test_the_status_is_that_of_the_float16_output(u):
    layer = nemo.Equilibrium.from_weights(
        torch.tensor([[0.9]]).half(), torch.tensor([[min(u * 1e4, 1)]]).half()
    )
    with pytest.warns(nemo.ConvergenceWarning, match="1 of 2 samples.*float16"):
        solution = layer.solve(torch.tensor([[u], [1.0]]).half())
    assert solution.converged.tolist() == [False, True] and solution.residual[0] > 0
    with pytest.warns(nemo.ConvergenceWarning, match="overflows float16"):
        assert not nemo.solve(layer.A, torch.tensor([1e4]).half()).converged


@pytest.mark.parametrize("constraint", ["projection", "diagonal"])
@pytest.mark.parametrize(
    ("dtype", "size"), [(torch.bfloat16, 10), (torch.float16, 100), (torch.float32, 1e6)]
)
def test_a_feasible_matrix_is_kept_to_the_last_bit(dtype, size, constraint):
    A = torch.tensor([[0.875 - size, size], [size, 0.875 - size]], dtype=dtype)
    layer = nemo.Equilibrium.from_weights(
        A, torch.ones(2, 1, dtype=dtype), None, "identity", constraint=constraint
    )
    assert torch.equal(layer.A, A)
    assert_near(layer(torch.ones(1, dtype=dtype)), torch.full((2,), 8.0), 1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ratio", [1e4, 1e8, 1e16])
def test_the_projection_survives_weights_that_are_far_apart(dtype, ratio):
    A = nemo.project(
        torch.tensor([[0, 0.7], [0, 0]], dtype=dtype), 0.5, torch.tensor([1, ratio], dtype=dtype)
    )
    assert abs(A[0, 0] + (0.7 * ratio - 0.5) / (ratio**2 + 1)) < 1e-6
    assert A[0, 0].double() + A[0, 1].abs().double() * torch.tensor(ratio, dtype=dtype).double() <= 0.5


def test_a_small_margin_tightens_the_default_tolerance():
    A, c, far = torch.tensor([[0.9999]]), torch.tensor([1e-4]), torch.tensor([50.0])
    for x in (nemo.solve(A, c, x0=far).x, nemo.Equilibrium.from_weights(A, torch.ones(1, 1))(c, far)):
        assert_near(x, torch.ones(1), 0.02)
    F = Function(lambda x: torch.tensor([1.0, 1e-5]) * (x - 1), 1e-5, 1.0)
    assert_near(nemo.find_zero(F, x0=torch.zeros(2)).x, torch.ones(2), 0.02)


class OwnTanh(nemo.Activation):
    def __call__(self, v):
        return v.tanh()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("size", [0.0, 0.9])
@pytest.mark.parametrize("phi", ["tanh", "sigmoid", "softplus", "elu", OwnTanh()], ids=str)
def test_the_gradients_bound_covers_the_rounding_of_small_slopes(phi, size, backend):
    A = size * nemo.project(torch.randn(3, 3), 1.0)
    c = (torch.tensor([-30.0, -15, -8, -3, 3, 8, 15, 30, 60])[:, None] + torch.rand(9, 3)).requires_grad_()
    with nemo.backend(backend):
        solution = nemo.solve(A, c, phi, nemo.Auto(tol=1e-7))
    solution.x.sum().backward()
    v = solution.x.detach().double() @ A.double().T + c.detach().double()
    exact_slopes = {
        "sigmoid": (2 * (v / 2).cosh()) ** -2,
        "softplus": v.sigmoid(),
        "elu": v.clamp_max(0).exp(),
    }
    slopes = exact_slopes.get(phi, v.cosh() ** -2)
    exact = torch.linalg.solve(torch.eye(3) - slopes[..., None] * A.double().T, slopes)
    bound = solution.backward.error_bound
    assert ((c.grad - exact).abs().sum(1) <= bound).all()
    assert isinstance(phi, OwnTanh) or (bound < 0.01 * exact.abs().sum(1) + 1e-35).all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("tol", [1e-4, 1.1e-4, 1e-2])
@pytest.mark.parametrize("gamma", [0.9994, 0.9995, 0.9996, 0.9999])
def test_a_loose_tolerance_limits_the_error_at_every_gamma(gamma, tol, backend):
    layer = nemo.Equilibrium(2, 2, gamma, "identity", nemo.Auto(tol=tol), bias=False)
    layer.raw_A.data, layer.B.data = torch.eye(2).flip(0), torch.eye(2)
    c = torch.tensor([1, -0.995])
    with nemo.backend(backend):
        assert_near(layer(c), torch.linalg.solve(torch.eye(2) - layer.A.double(), c.double()), 0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_limit_on_the_residual_has_no_cliff(dtype):
    tols, margins = torch.logspace(-5, -1, 201).tolist(), torch.logspace(-6, 0, 601, dtype=torch.float64)
    table = torch.stack([limits(tol, margins, dtype).residual for tol in tols]).log10()
    assert table.diff(dim=1).abs().max() < 0.05 and table[:, 170:].diff(dim=0).abs().max() < 0.1
