"""An A that differs by sample, against dense solves of each sample by itself."""

from dataclasses import dataclass

import pytest
import torch
from reference import SOLVERS, assert_near, equilibrium, gradients, randn
from torch.func import jacrev

import torch_nemo as nemo
from examples.gated_layer import GatedEquilibrium


@dataclass
class Scaling(nemo.maps.RecurrentMap):
    g: torch.Tensor

    def apply(self, x):
        return self.g[:, None] * x

    apply_transposed = apply

    def diagonal(self):
        return self.g[:, None]


class Swap(Scaling):
    """Its diagonal does not show that it differs by sample, and it takes no other batch than its own."""

    def apply(self, x):
        return torch.stack([g * each.flip(0) for g, each in zip(self.g, x, strict=False)])

    apply_transposed = apply

    def diagonal(self):
        return self.g.new_zeros(2)


class Scaled(nemo.nn.EquilibriumLayer):
    def __init__(self, kind, **options):
        super().__init__(gamma=0.9995, **options)
        self.kind = kind

    def inject(self, u):
        return nemo.nn.Injection(torch.clone, u)

    def bind(self, g):
        return self.kind(g)


def one_by_one(A, c, phi="relu"):
    return torch.stack([equilibrium(*each, phi) for each in zip(A, c, strict=True)])


def matrices(n=6):
    """An easy one, a stiff one, one that needs weights, and last a slow one."""
    weights = 10 ** torch.linspace(0, 1.5, n, dtype=torch.float64)
    easy, stiff, plain = nemo.project(randn(3, n, n), 0.5)
    slow = nemo.project(randn(n, n).abs() / 4, 0.97)
    return torch.stack([easy / 5, stiff - 9 * torch.eye(n), weights[:, None] * plain / weights, slow])


@pytest.mark.parametrize(
    "solver", [*SOLVERS, nemo.ForwardBackward("uniform"), nemo.PeacemanRachford("uniform")]
)
@pytest.mark.parametrize("phi", ["relu", "tanh"])
def test_a_batch_of_matrices_under_every_solver(solver, phi):
    inputs = [matrices().requires_grad_(), randn(4, 6).requires_grad_()]
    solution, expected = nemo.solve(*inputs, phi, solver), one_by_one(*inputs, phi)
    assert ((solution.x - expected).abs().amax(1) <= solution.error_bound).all()
    assert solution.error_bound.max() < 1e-6
    assert_near(gradients(solution.x, inputs), gradients(expected, inputs), 1e-7)


@pytest.mark.parametrize("kind", [Scaling, Swap])
@pytest.mark.parametrize("solver", ["auto", "forward_step", "peaceman_rachford"])
def test_each_sample_has_its_own_stopping_rule_and_bounds(kind, solver):
    g, c = torch.tensor([0.1, 0.99]), torch.tensor([[1.0, 1.0]] * 2, requires_grad=True)
    solver = type(nemo.solvers.resolve(solver))(tol=1e-2)
    solution = Scaled(kind, activation="identity", solver=solver).solve(c, g=g)
    solution.x.sum().backward()
    exact = 1 / (1 - g.double())
    for found, bound, terms in (
        (solution.x, solution.error_bound, 1),
        (c.grad, solution.backward.error_bound, 2),
    ):
        assert (terms * (found[:, 0] - exact).abs() <= bound).all() and (bound < 0.012 * terms * exact).all()


def test_an_easy_sample_is_not_held_to_the_margin_of_a_hard_one():
    A, c = torch.tensor([0.5, 0.99])[:, None, None] * torch.eye(2).flip(0), torch.ones(2, 2)
    solver = nemo.ForwardBackward(tol=1e-2)
    together, alone = (nemo.solve(A[:k], c[:k], solver=solver, trace=True) for k in (2, 1))
    assert torch.equal(together.x[0], alone.x[0]) and together.error_bound[0] == alone.error_bound[0]
    assert together.iterations > 50 * alone.iterations


def test_a_uniform_step_is_each_samples_own():
    A, c, solver = (
        matrices(),
        randn(4, 6),
        nemo.ForwardBackward("uniform", tol=0, max_iter=3, on_failure="ignore"),
    )
    alone = [nemo.solve(*each, solver=solver).x for each in zip(A, c, strict=True)]
    assert_near(nemo.solve(A, c, solver=solver).x, torch.stack(alone), 1e-13)


@pytest.mark.parametrize("place", [0, 2])
def test_an_ill_posed_sample_is_named(place):
    g = torch.full((3,), 0.1).index_fill(0, torch.tensor(place), 3)
    for kind in (Scaling, Swap):
        with pytest.raises(
            ValueError, match=f"{kind.__name__} is not well posed for sample {place}: .* by 3"
        ):
            Scaled(kind, activation="tanh")(torch.ones(3, 2), g=g)
    with pytest.raises(ValueError, match=f"In sample {place}, A is not well posed"):
        nemo.solve(g[:, None, None] * torch.eye(2), torch.ones(3, 2))


def test_the_callers_weights_are_checked_for_each_sample():
    A, c = torch.tensor([[0, 0.1], [2, 0]]).expand(2, 2, 2), torch.ones(2, 2)
    for eta in (torch.tensor([1.0, 3]), torch.tensor([[1.0, 3], [2, 9]])):
        assert_near(nemo.solve(A, c, eta=eta).x, one_by_one(A, c), 1e-3)
    with pytest.raises(ValueError, match=r"In sample 1, eta must give μ\(A\) < 1; it gives 2"):
        nemo.solve(A, c, eta=torch.tensor([[1.0, 3], [1, 1]]))
    with pytest.raises(ValueError, match=r"eta must have shape \(2,\) or \(2, 2\)"):
        nemo.solve(A, c, eta=torch.ones(3, 2))
    with pytest.raises(ValueError, match="c must have a row for each matrix"):
        nemo.solve(A, torch.ones(3, 2))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_matrix_that_holds_nan_harms_no_other(solver):
    A, c = matrices(), randn(4, 6)
    expected = one_by_one(A, c)
    A[0, 1, 1] = torch.nan
    with pytest.warns(nemo.ConvergenceWarning, match="1 of 4 samples are non-finite"):
        solution = nemo.solve(A, c, solver=solver)
    assert solution.x[0].isnan().all() and solution.error_bound[0].isinf()
    assert_near(solution.x[1:], expected[1:], 1e-7)


def test_a_sample_too_near_the_edge_for_float32():
    A, c = torch.tensor([0.1, 0.99995])[:, None, None] * torch.eye(2).flip(0), torch.ones(2, 2)
    assert_near(nemo.solve(A, c).x / one_by_one(A, c), c, 1e-2)


@pytest.mark.parametrize(("of_A", "of_c"), [((2, 3), (2, 3)), ((3,), ()), ((3,), (2, 1)), ((0,), (0,))])
def test_batch_dimensions_broadcast(of_A, of_c):
    A, c, shape = randn(*of_A, 4, 4) / 8, randn(*of_c, 4), torch.broadcast_shapes(of_A, of_c)
    solution = nemo.solve(A, c, "identity")
    assert solution.error_bound.shape == solution.converged.shape == shape
    torch.testing.assert_close(solution.x, (torch.linalg.inv(torch.eye(4) - A) @ c[..., None])[..., 0])


def test_higher_derivatives_torch_func_and_compile():
    def solve(raw, c):
        return nemo.solve(nemo.project(raw, 0.7), c, "tanh", nemo.Auto(tol=1e-14)).x

    inputs = randn(2, 3, 3).requires_grad_(), randn(2, 3).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)
    assert_near(jacrev(solve, (0, 1))(*inputs), torch.autograd.functional.jacobian(solve, inputs), 1e-10)
    compiled = torch.compile(solve, backend="aot_eager")
    assert_near(gradients(compiled(*inputs), inputs), gradients(solve(*inputs), inputs), 1e-10)


@pytest.mark.parametrize("eta", [None, torch.rand(4) + 0.5, torch.rand(2, 3, 4) + 0.5])
def test_project_and_log_norm_take_batches(eta):
    A, each_eta = randn(2, 3, 4, 4), None if eta is None else eta.expand(2, 3, 4)[1, 2]
    assert torch.equal(nemo.project(A, 0.5, eta)[1, 2], nemo.project(A[1, 2], 0.5, each_eta))
    for p in (1, torch.inf) if eta is not None else (1, 2, torch.inf):
        assert_near(nemo.log_norm(A, p, eta)[1, 2], nemo.log_norm(A[1, 2], p, each_eta), 1e-14)


def test_log_norm_guarantee_and_check_layer_take_the_inputs_of_a_call():
    g, u = torch.tensor([0.25, 0.5, 0.75]), torch.ones(3, 2)
    assert Scaled(Scaling).log_norm(g=g).tolist() == Scaled(Swap).log_norm(u, g=g).tolist() == g.tolist()
    assert Scaled(Swap, solver="forward_backward").guarantee(u, g=g).factor == 0.75
    nemo.nn.check_layer(Scaled(Swap), u, g=g)
    with pytest.raises(ValueError, match="at most gamma"):
        nemo.nn.check_layer(Scaled(Swap), u, g=torch.tensor([0.25, 0.5, 0.9999]))
    layer, u = GatedEquilibrium(2, 5), torch.randn(2, 3, 2)
    nemo.nn.check_layer(layer, u)
    assert layer.log_norm(u).shape == (2, 3) and nemo.Equilibrium(2, 5).log_norm(u).shape == ()


@pytest.mark.parametrize("aggr", ["mean", "symmetric", ["min", "mean", "max"]], ids=str)
def test_the_graph_layer_takes_its_graph_there_too(aggr):
    layer, u = nemo.EquilibriumGraphConv(2, 3, aggr, edge_dim=2, eta="learn"), torch.randn(5, 2)
    graph = {
        "edge_index": torch.randint(5, (2, 20)),
        "edge_attr": torch.randn(20, 2),
        "edge_weight": torch.rand(20),
    }
    nemo.nn.check_layer(layer, u, **graph)
    assert layer.log_norm(u, **graph) == layer.log_norm(**graph) == layer.log_norm() <= layer.gamma
    assert layer.guarantee(u, **graph).factor == layer.guarantee(**graph).factor < 1
