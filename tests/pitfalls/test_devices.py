"""What differs on a GPU: products in TF32, no float64, and tensors that must not be mixed with the CPU's.

The references are worked out on the CPU in float64, whatever the device has.
"""

import copy

import pytest
import torch
from devices import target
from reference import SOLVERS, assert_near, gradients, layer_output, wide
from rnn_reference import busy, run_by_formula
from torch import nn

import torch_nemo as nemo

F32 = {"dtype": torch.float32}
pytestmark = pytest.mark.quick


def twin(module):
    """The same weights in float64 on the CPU."""
    return copy.deepcopy(module).cpu().double()


def flags():
    return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()


def assert_within(found, expected, tolerance):
    """As `assert_near`, with no allowance for a device that lacks float64."""
    for one, other in zip(found, expected, strict=True):
        assert one.device == target.device and one.shape == other.shape
        assert (wide(one) - wide(other)).abs().max() <= tolerance * other.abs().max().item()


@pytest.fixture(params=["high", "medium"])
def coarse_products(request):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(request.param)
    yield flags()
    torch.set_float32_matmul_precision(before)


def test_solves_run_at_full_precision_and_restore_the_flags(kind, coarse_products):
    layer, u = kind.layer(solver=nemo.Auto(tol=1e-6, on_failure="raise"), **F32), kind.input(3, **F32)
    solution = layer.solve(u)
    solution.x.sum().backward()
    layer.solver = nemo.Auto(max_iter=1, on_failure="raise")
    with pytest.raises(nemo.ConvergenceError):
        layer(u)
    assert flags() == coarse_products
    assert max(solution.iterations, solution.backward.iterations) < 100
    assert_within([solution.x], [layer_output(twin(layer), u)], 2e-5)


@pytest.mark.device_only
@pytest.mark.parametrize("solver", SOLVERS)
def test_float32_solves_and_gradients_match_float64_on_the_cpu(kind, solver):
    layer = kind.layer(eta="learn", activation="tanh", gamma=0.7, solver=solver, **F32)
    u, exact = kind.input(2, **F32).requires_grad_(), twin(layer)
    found, expected = layer(u), layer_output(exact, u)
    assert_within([found], [expected], 5e-4)
    assert_within(
        gradients(found, [u, *layer.parameters()]), gradients(expected, [u, *exact.parameters()]), 5e-3
    )


@pytest.mark.parametrize("scale", [1, 1e3])
def test_the_constraint_and_the_error_bound_hold_in_float32(kind, scale):
    layer, u = kind.layer(eta="learn", constraint="diagonal", **F32), kind.input(2, **F32)
    kind.raw(layer).data.mul_(scale)
    inputs = [layer.B, kind.raw(layer)]
    solution, expected = layer.solve(u), layer_output(layer, u)
    assert layer.log_norm(*kind.bound_input(u)).max() <= layer.gamma + 1e-5 * scale
    assert_near([solution.x, *gradients(solution.x, inputs)], [expected, *gradients(expected, inputs)], 1e-2)
    assert ((wide(solution.x) - expected).abs().flatten(1).amax(1) <= wide(solution.error_bound)).all()


@pytest.mark.device_only
@pytest.mark.parametrize("oscillate", [False, True])
def test_the_recurrent_layer_in_float32_matches_float64_on_the_cpu(oscillate):
    rnn = target.place(busy(3, 4, oscillate=oscillate, eta="learn").float())
    u, dt, exact = target.place(torch.randn(70, 2, 3)), target.place(torch.rand(70, 2)), twin(rnn)
    found, expected = rnn(u, dt=dt)[0], run_by_formula(exact, u, dt=dt)
    assert_within([found], [expected], 1e-5)
    assert_within(gradients(found, [*rnn.parameters()]), gradients(expected, [*exact.parameters()]), 3e-3)


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(4, 4, 3, padding=1), nn.Linear(5, 5), nn.Tanh())

    def forward(self, z, u):
        return self.body(z / 2 + u)


def unrolled(cell, u):
    z = torch.zeros(u.shape, dtype=torch.float64)
    for _ in range(40):
        z = cell(z, wide(u))
    return z


@pytest.mark.device_only
@pytest.mark.parametrize("solver", [nemo.Anderson, nemo.Broyden])
def test_a_cell_matches_its_unrolled_steps_in_float64(solver, coarse_products):
    cell, u = target.place(Cell()), target.place(torch.randn(3, 4, 5)).requires_grad_()
    exact = twin(cell)
    expected = unrolled(exact, u)
    found = nemo.fixed_point(
        lambda z: cell(z, u), torch.zeros_like(u), solver(tol=1e-6, on_failure="raise")
    ).x
    assert_within([found], [expected], 1e-5)
    assert_within(
        gradients(found, [u, *cell.parameters()]), gradients(expected, [u, *exact.parameters()]), 5e-3
    )


@pytest.mark.device_only
def test_a_cell_with_dropout_keeps_one_mask_for_the_whole_solve():
    u = target.place(torch.ones(8, 50)).requires_grad_()
    z = nemo.fixed_point(lambda z: nn.functional.dropout(z / 4, 0.5) + u, torch.zeros_like(u)).x
    kept = z > 1.5
    assert 0.3 < kept.float().mean() < 0.7
    assert_within([z, *torch.autograd.grad(z.sum(), u)], [1.0 + kept] * 2, 1e-3)


@pytest.mark.device_only
@pytest.mark.parametrize("autocast", [False, True])
def test_a_cell_in_mixed_precision_converges_near_the_exact_answer(autocast, coarse_products):
    cell, u = target.place(Cell()), target.place(torch.randn(3, 4, 5)).requires_grad_()
    expected = unrolled(twin(cell), u)
    with torch.autocast(target.device.type, torch.float16, enabled=autocast):
        solution = nemo.fixed_point(lambda z: cell(z, u), torch.zeros_like(u), mixed_precision=True)
    assert solution.converged.all() and solution.x.dtype == torch.float32
    assert_within([solution.x, *gradients(solution.x, u)], [expected, *gradients(expected, u)], 0.02)


def test_a_recurrent_cell_runs_at_full_precision():
    seen, before = set(), torch.backends.cudnn.rnn.fp32_precision

    def cell(z):
        seen.add(torch.backends.cudnn.rnn.fp32_precision)
        return z / 2 + 1

    nemo.fixed_point(cell, target.place(torch.zeros(2)))
    assert before == torch.backends.cudnn.rnn.fp32_precision == "tf32" and "tf32" not in seen


@pytest.mark.device_only
@pytest.mark.parametrize("aggr", ["mean", "symmetric"])
@pytest.mark.parametrize("weight", [None, 0.3])
def test_a_star_of_100_000_equal_nodes(aggr, weight):
    """The hub has x = 0.99 · ratio · leaf + 1, and each leaf has x = 0.99 · hub / ratio + 1."""
    leaves = 100_000
    spokes = torch.stack([torch.arange(1, leaves + 1), torch.zeros(leaves, dtype=torch.long)])
    edges = target.place(torch.cat([spokes, spokes.flip(0)], 1))
    weights = weight and target.place(torch.full((2 * leaves,), weight))
    layer = nemo.EquilibriumGraphConv(1, 1, aggr, gamma=0.995, bias=False)
    for parameter, value in ((layer.raw_A, 0), (layer.raw_W, 0.99), (layer.B, 1)):
        parameter.data.fill_(value)
    layer, u = target.place(layer), target.place(torch.ones(leaves + 1, 1)).requires_grad_()
    ratio = 1 if aggr == "mean" else leaves**0.5
    hub, leaf = ((1 + 0.99 * factor) / (1 - 0.99**2) for factor in (ratio, 1 / ratio))
    x = layer(u, edges, weights)
    assert_within([x[0], x[1:]], [torch.tensor([hub]), torch.full((leaves, 1), leaf)], 0.01)
    # x is linear in u, which is all ones, so the entries of the gradient add up to the loss.
    assert_within([torch.autograd.grad(x[0, 0], u)[0].sum()], [torch.tensor(hub)], 0.01)


@pytest.mark.device_only
def test_float64_weights_of_the_norm_may_come_from_the_cpu():
    raw, eta = torch.randn(30, 30), torch.rand(30, dtype=torch.float64) + 0.1
    A, c = nemo.project(target.place(raw), 0.9, eta), target.place(torch.randn(2, 30))
    exact = nemo.project(raw.double(), 0.9, eta)
    assert nemo.log_norm(wide(A), eta=eta) <= 0.9
    expected = nemo.solve(exact, wide(c), eta=eta).x
    layer = nemo.Equilibrium.from_weights(A, target.place(torch.eye(30)), eta=eta)
    F = nemo.operators.Affine(target.place(torch.eye(30)) - A, -c, eta=eta)
    assert_within([A, nemo.log_norm(A, eta=eta)], [exact, nemo.log_norm(exact, eta=eta)], 1e-3)
    assert_within([nemo.solve(A, c, eta=eta).x, layer(c)], [expected] * 2, 0.01)
    assert_within([F(nemo.find_zero(F, x0=c).x) + c], [c], 0.01)
    assert nemo.Equilibrium(3, 30, eta=eta, device=target.device)(c[:, :3]).isfinite().all()
    if not target.has_float64:
        with pytest.raises(ValueError, match="range of float32"):
            nemo.project(A, 0.9, 1e-60 * eta)


@pytest.mark.device_only
def test_a_layer_is_checked(kind):
    if isinstance(layer := kind.layer(**F32), nemo.EquilibriumGraphConv):
        plain = target.place(nemo.EquilibriumGraphConv(3, 4, layer.aggr))
        u = target.place(torch.randn(3, 3))
        nemo.nn.check_layer(plain, u, edge_index=layer.graph(u)[0])
    else:
        nemo.nn.check_layer(layer, kind.input(2, **F32))
    assert layer.B.device == target.device


@pytest.mark.device_only
@pytest.mark.certifiable
def test_certificates_are_those_of_the_cpu(kind):
    layer, u = kind.layer(eta="learn", gamma=0.7, **F32), kind.input(4, **F32)
    model = target.place(nn.Sequential(layer, nn.Flatten(), nn.Linear(layer(u)[0].numel(), 3)))

    def certificates(model, u, labels):
        bounds = nemo.certify.output_bounds(model, u, u + 0.01, "linear")
        proved = nemo.certify.certified(model, u, labels, 1e-3, None)
        return [*bounds, nemo.certify.lipschitz_bound(model, u.shape[1:]), proved.float()]

    labels = model(u).argmax(1)
    assert_within(certificates(model, u, labels), certificates(twin(model), wide(u), labels.cpu()), 1e-4)


@pytest.mark.device_only
def test_the_noise_may_be_a_tensor_from_either_side():
    rnn, epsilon = target.place(nemo.ContractingRNN(3, 4)), torch.tensor([0.1, 0.0, 0.3])
    expected = nemo.certify.noise_bound(twin(rnn), epsilon)
    for given in (epsilon, epsilon.double(), target.place(epsilon)):
        assert_within([nemo.certify.noise_bound(rnn, given)], [expected], 1e-4)


@pytest.mark.device_only
def test_the_attack_flips_exactly_the_samples_near_the_boundary():
    attack = pytest.importorskip("torch_nemo.training.robustness.attack")
    model = target.place(nemo.Equilibrium.from_weights(torch.eye(2) / 2, torch.eye(2)))
    samples = torch.tensor([[0.9, 0.1], [0.5, 0.45], [0.2, 0.7], [0.6, 0.7]]), torch.tensor([0, 0, 1, 0])
    (found,) = attack.evaluate(model, attack.Split(*samples), [0.1], (0, 1), "linear", 10)
    assert found == (0.1, 0.75, 0.5, 0.5, 0)


FREEZABLE = {
    "dense": (lambda: nemo.Equilibrium(3, 16), (8, 3)),
    "near_one": (lambda: nemo.Equilibrium(3, 16, gamma=0.9999, eta="learn"), (8, 3)),
    "conv": (lambda: nemo.EquilibriumConv2d(3, 16), (4, 3, 6, 6)),
    "rnn": (lambda: nemo.ContractingRNN(3, 8), (30, 2, 3)),
    "oscillating": (lambda: nemo.ContractingRNN(3, 8, oscillate=True), (30, 2, 3)),
}


def first(output):
    return output[0] if isinstance(output, tuple) else output


@pytest.mark.parametrize("name", FREEZABLE)
@pytest.mark.parametrize("narrow", [None, torch.float32, torch.bfloat16])
def test_a_frozen_layer_keeps_full_precision(name, narrow, coarse_products):
    """`narrow` is the dtype of an input under autocast."""
    build, shape = FREEZABLE[name]
    layer, u = build(), torch.randn(shape).to(narrow)
    expected = first(twin(layer)(wide(u)))
    for frozen in (nemo.deploy.freeze(layer).to(target.device), nemo.deploy.freeze(target.place(layer))):
        with torch.autocast(target.device.type, torch.bfloat16, enabled=narrow is not None):
            found = first(frozen(target.place(u)))
        assert found.dtype == torch.float32 and flags() == coarse_products
        assert_within([found], [expected], 1e-4)


@pytest.mark.device_only
@pytest.mark.parametrize("name", ["near_one", "rnn"])
def test_onnx_takes_the_model_and_the_example_from_either_side(name, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    build, shape = FREEZABLE[name]
    layer, u, path = target.place(build()), torch.randn(shape), tmp_path / "model.onnx"
    with torch.autocast("cpu", torch.bfloat16):
        nemo.deploy.export_onnx(layer, target.place(u) if name == "rnn" else u, path)
    feed = {"input": u.numpy()} | ({"state": torch.zeros(1, 2, 8).numpy()} if name == "rnn" else {})
    found = runtime.InferenceSession(path, providers=["CPUExecutionProvider"]).run(None, feed)[0]
    assert_within([target.place(torch.from_numpy(found))], [first(twin(layer)(wide(u)))], 1e-4)
    assert layer.B.device == target.device


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.torch_nemo.solve, torch.ops.torch_nemo.active_set):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
