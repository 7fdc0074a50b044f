import copy
import io
import itertools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from devices import target
from reference import assert_near, gradients, layer_output, wide
from torch import nn
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, stack_module_state, vmap

import torch_nemo as nemo

F32 = {"dtype": torch.float32}
with_and_without_factors = pytest.mark.parametrize("solver", ["auto", "peaceman_rachford"])


def round_trip(thing, save=torch.save, load=torch.load, **options):
    file = io.BytesIO()
    save(thing, file)
    file.seek(0)
    return load(file, **options)


@with_and_without_factors
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: round_trip(layer, weights_only=False)])
def test_copies_are_equal_and_independent(kind, solver, clone):
    layer, u = kind.layer(eta="learn", solver=solver), kind.input(2)
    expected = layer(u)
    expected.sum().backward()
    vmap(layer)(u)
    twin = clone(layer)
    assert torch.equal(twin(u), expected)
    kind.raw(twin).data.neg_()
    twin.solver = nemo.Auto(tol=1e-6)
    assert torch.equal(layer(u), expected) and not torch.allclose(twin(u), expected)


@pytest.mark.cpu_only("the new process has only the CPU")
def test_state_dicts_open_in_a_new_process_with_torch_alone(all_kinds, tmp_path):
    cases = []
    for kind, backend in itertools.product(all_kinds, ("auto", "torch")):
        layer, u = kind.layer(eta="learn", gamma=0.5), kind.input(2)
        list(layer.parameters())[-1].data.normal_()
        with nemo.backend(backend):
            solution = layer.solve(u)
        cases.append(
            (layer.state_dict(), u, solution.x, solution.backend, kind.layer(eta="learn", gamma=0.5))
        )
    torch.save([case[:-1] for case in cases], tmp_path / "saved.pt")
    torch.save([case[-1] for case in cases], tmp_path / "fresh.pt")
    script = """
import os, sys, torch, torch_nemo
sys.path.append("tests")
saved = torch.load(os.path.join(sys.argv[1], "saved.pt"), weights_only=True)
layers = torch.load(os.path.join(sys.argv[1], "fresh.pt"), weights_only=False)
for layer, (state, u, x, backend) in zip(layers, saved, strict=True):
    layer.load_state_dict(state)
    with torch_nemo.backend(backend):
        assert torch.allclose(layer(u), x, rtol=0, atol=1e-12)
assert not {"lightning", "torchvision", "matplotlib", "torch._dynamo"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    "other", [{"gamma": 0.5}, {"activation": "tanh"}, {"constraint": "diagonal"}, {"eta": "learn"}]
)
@pytest.mark.constrained
def test_a_state_dict_with_other_settings_is_refused_and_nothing_is_lost(kind, other):
    model = nn.Sequential(kind.layer())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match=f"saved with {next(iter(other))}=.* where this layer has"):
        model.load_state_dict(nn.Sequential(kind.layer(**other)).state_dict(), strict=False)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_later_format_is_refused(kind, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("torch_nemo.nn.settings.FORMAT", 2)
        state = kind.layer().state_dict()
    with pytest.raises(RuntimeError, match=r"format 2.*upgrade"):
        kind.layer().load_state_dict(state)


@with_and_without_factors
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_nothing_goes_stale(kind, solver, mode):
    layer, u = kind.layer(solver=solver, eta="learn", **F32), kind.input(2)

    def optimise():
        layer(u.float()).sum().backward()
        torch.optim.SGD(layer.parameters(), lr=0.1).step()

    for change in (
        lambda: None,
        optimise,
        lambda: layer.load_state_dict(kind.layer(eta="learn").state_dict()),
        lambda: layer.to(target.dtype),
        kind.raw(layer).data.neg_,
        lambda: kind.raw(layer).data.neg_(),
        lambda: list(layer.parameters())[-1].data.normal_(),
        lambda: setattr(layer, "gamma", 0.1),
    ):
        change()
        with mode():
            x = layer(u.to(layer.B))
        assert_near(x, layer_output(layer, u), 1e-3 if x.dtype == torch.float32 else 1e-8)


@with_and_without_factors
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_training_after_inference(kind, solver, mode):
    layer, u = kind.layer(solver=solver, activation="tanh"), kind.input(2)
    with mode():
        assert layer.solve(u).error_bound.max() < target.tolerance(1e-6)
    inputs = list(layer.parameters())
    assert_near(gradients(layer(u), inputs), gradients(layer_output(layer, u), inputs), 1e-7)


@with_and_without_factors
def test_autocast_solves_in_float32(kind, solver):
    layer, u = kind.layer(eta="learn", solver=solver, **F32), kind.input(2, dtype=torch.bfloat16)
    inputs = list(layer.parameters())
    with torch.autocast(target.device.type, torch.bfloat16):
        x = layer(u)
        inside = gradients(x, inputs, retain_graph=True)
    found = gradients(x, inputs)
    assert x.dtype == torch.float32
    assert_near(inside, found, 0.02)
    assert_near([x, *found], [layer(u.float()), *gradients(layer(u.float()), inputs)], 1e-6)
    if target.has_float64:
        with torch.autocast(target.device.type, torch.bfloat16), pytest.raises(TypeError, match="float64"):
            layer(u.double())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_weights(kind, dtype):
    layer, u = kind.layer(dtype=dtype, eta="learn"), kind.input(2, dtype=dtype)
    solution, expected = layer.solve(u), layer_output(layer, u)
    assert solution.x.dtype == dtype and layer.log_norm(*kind.bound_input(u)).max() <= layer.gamma
    assert ((wide(solution.x) - expected).abs().flatten(1).amax(1) <= wide(solution.error_bound)).all()
    assert_near(gradients(solution.x, layer.B), gradients(expected, layer.B), 0.05)


@with_and_without_factors
@pytest.mark.once_a_family
def test_torch_func(kind, solver):
    layer, u = kind.layer(2, activation="tanh", eta="learn", solver=solver), kind.input(3)
    weights, direction = dict(layer.named_parameters()), torch.randn_like(u)
    jacobian = torch.autograd.functional.jacobian(lambda u: layer_output(layer, u), u)

    def loss(weights, u):
        return functional_call(layer, weights, u).square().sum()

    assert_near(vmap(layer)(u), layer_output(layer, u), 1e-8)
    bounds = vmap(lambda u: layer.solve(u).error_bound)(u).flatten()
    errors = (wide(vmap(layer)(u)) - layer_output(layer, u)).abs().flatten(1).amax(1)
    assert (errors <= wide(bounds) + 1e-15).all() and bounds.max() < target.tolerance(1e-7)
    assert_near(jacrev(layer)(u), jacobian, 1e-7)
    assert_near(jacfwd(layer)(u), jacobian, 1e-7)
    with torch.no_grad():
        assert_near(
            jvp(layer, (u,), (direction,))[1], torch.tensordot(wide(jacobian), wide(direction), u.dim()), 1e-7
        )
    per_sample = vmap(grad(loss), (None, 0))(weights, u)
    for i in range(3):
        expected = torch.autograd.grad(
            layer_output(layer, u[i : i + 1]).square().sum(), list(weights.values())
        )
        assert_near([value[i] for value in per_sample.values()], expected, 1e-7)


@pytest.mark.once_a_family
def test_second_derivatives_in_every_order_of_modes(kind):
    layer, u = kind.layer(2, activation="tanh"), kind.input(1)
    expected = torch.autograd.functional.hessian(lambda u: layer_output(layer, u).square().sum(), u)

    def loss(u):
        return layer(u).square().sum()

    for second in (hessian(loss), jacrev(jacrev(loss)), jacrev(jacfwd(loss)), jacfwd(jacfwd(loss))):
        assert_near(second(u), expected, 1e-7)


def test_vectorised_autograd(kind):
    layer, u = kind.layer(2, activation="tanh"), kind.input(1)
    jacobian = torch.autograd.functional.jacobian
    assert_near(jacobian(layer, u, vectorize=True), jacobian(lambda u: layer_output(layer, u), u), 1e-7)


@with_and_without_factors
def test_an_ensemble_under_vmap(kind, solver):
    layers, u = [kind.layer(solver=solver, eta="learn") for _ in range(3)], kind.input(2)
    weights, _ = stack_module_state(layers)
    x = vmap(lambda weights: functional_call(layers[0], weights, u))(weights)
    found = torch.autograd.grad(x.sum(), next(iter(weights.values())))[0]
    for i, layer in enumerate(layers):
        expected = layer_output(layer, u)
        assert_near([x[i], found[i]], [expected, *torch.autograd.grad(expected.sum(), kind.raw(layer))], 1e-7)


def easy_and_hard(kind):
    """A layer, an input that leaves every unit dead, and a larger batch that takes many steps."""
    layer = kind.layer(eta="learn", solver=nemo.Auto(on_failure="raise"))
    layer.B.data.abs_(), kind.raw(layer).data.abs_(), layer.b.data.zero_()
    return layer, -kind.input(2).abs(), kind.input(3).abs().requires_grad_()


@pytest.mark.once_a_kind
@pytest.mark.once_a_family
def test_compile(kind):
    torch.compiler.reset()
    layer, _, hard = easy_and_hard(kind)
    compiled, inputs = torch.compile(layer, fullgraph=True, backend="aot_eager"), [hard, *layer.parameters()]
    assert not compiled((-hard).detach().requires_grad_()).any()
    assert_near(
        [compiled(hard), *gradients(compiled(hard), inputs)],
        [layer(hard), *gradients(layer(hard), inputs)],
        1e-9 if target.has_float64 else 0.05,  # Outside the solve, a graph's convolutions may be in TF32.
    )


def test_a_compiled_layer_follows_a_change_of_its_solver():
    layer, u = map(target.place, (nemo.Equilibrium(3, 4, activation="tanh"), torch.randn(2, 3)))
    compiled = torch.compile(layer.requires_grad_(False), fullgraph=True, backend="eager")
    assert_near(compiled(u), layer(u), 0 if target.is_cpu else 2e-3)  # A compiled Bu may be in TF32.
    layer.solver = nemo.Auto(max_iter=1, on_failure="raise")
    with pytest.raises(nemo.ConvergenceError):
        compiled(u)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.once_a_kind
@pytest.mark.once_a_family
def test_export(kind, strict):
    layer, easy, hard = easy_and_hard(kind)
    shapes = ({0: torch.export.Dim("batch", max=1000)},)
    program = torch.export.export(layer, (easy,), dynamic_shapes=shapes, strict=strict)
    exported = round_trip(program, torch.export.save, torch.export.load).module()
    assert_near(
        [exported(hard), *gradients(exported(hard), hard)], [layer(hard), *gradients(layer(hard), hard)], 1e-9
    )


@pytest.mark.cpu_only("the refusal is the same everywhere, and the tracer crashes on the simulated device")
def test_jit_trace_is_refused_since_it_would_fix_the_number_of_steps(kind):
    with torch.no_grad(), pytest.raises(RuntimeError, match=r"torch\.export"), pytest.warns():
        torch.jit.trace(kind.layer(), kind.input(2))


@pytest.mark.parametrize("eta", [None, "learn", torch.tensor([1.0, 2, 3, 4])])
@pytest.mark.cpu_only("it runs on tensors that have no values")
def test_the_meta_device(kind, eta):
    with torch.device("meta"):
        layer, u = kind.layer(eta=eta), kind.input(2)
    assert all(tensor.is_meta for tensor in (*layer.parameters(), *layer.buffers()))
    layer(u).sum().backward()
    assert layer(u).shape == (2, 4, *kind.space) and kind.raw(layer).grad.is_meta
    layer.to_empty(device="cpu").reset_parameters()
    u = kind.input(2)
    assert_near(layer(u), layer_output(layer, u), 1e-8)
    if kind.constrained:
        assert layer.eta.tolist() == (eta.tolist() if isinstance(eta, torch.Tensor) else [1] * 4)


@pytest.mark.cpu_only("it runs on tensors that have no values")
def test_a_state_dict_is_assigned_to_a_layer_on_the_meta_device(kind):
    source, u = kind.layer(eta="learn"), kind.input(2)
    state = source.state_dict()
    with torch.device("meta"):
        layer = kind.layer(eta="learn")
        layer.load_state_dict(layer.state_dict())
        layer.load_state_dict(state, assign=True)
    assert torch.equal(layer(u), source(u))


@pytest.mark.cpu_only("it runs on tensors that have no values")
def test_normalize_is_filled_again_after_to_empty():
    with torch.device("meta"):
        normalize = nemo.nn.Normalize([1.0, 2.0], 4.0)
    normalize.to_empty(device="cpu").reset_parameters()
    assert normalize(torch.tensor([[5.0, 4.0]])).tolist() == [[1.0, 0.5]]


@pytest.mark.parametrize("eta", [None, "learn"])
@pytest.mark.cpu_only("it runs on tensors that have no values")
def test_fake_tensors(kind, eta):
    with torch._subclasses.FakeTensorMode():
        layer, u = kind.layer(eta=eta), kind.input(2)
        layer(u).sum().backward()
        layer.load_state_dict(layer.state_dict())
        with torch.no_grad():
            assert layer(u).shape == (2, 4, *kind.space)
            if not isinstance(layer, nemo.EquilibriumGraphConv):  # the number of graphs is a value
                assert layer.solve(u).error_bound.shape == (2,)
        assert nemo.solve(torch.eye(3), torch.ones(5, 3)).x.shape == (5, 3)


@pytest.mark.parametrize("solver", ["anderson", "peaceman_rachford", "cayley"])
def test_no_tensor_is_made_on_the_default_device(kind, solver, backend):
    layer, u = kind.layer(eta="learn", activation="tanh", solver=solver), kind.input(2)
    with torch.device("meta"):
        solution = layer.solve(u, trace=backend == "torch")
        solution.x.sum().backward()
        assert solution.error_bound.max() < target.tolerance(1e-6)
        if kind.certifiable:
            assert nemo.certify.output_bounds(layer, u, u + 0.1, "linear")[0].device == u.device


@pytest.mark.once_a_family
def test_threads_on_a_layer_with_hooks_each_get_their_own_answer(kind):
    layer, inputs, barrier = kind.layer(), kind.input(4, 2), threading.Barrier(4, timeout=30)

    def meet(*unused):
        barrier.wait()

    layer.register_forward_pre_hook(meet)
    layer.register_forward_hook(meet)
    calls = [layer, lambda u: layer.solve(u).x] * 2
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            for x, u in zip(pool.map(lambda call, u: call(u), calls, inputs), inputs, strict=True):
                assert_near(x, layer_output(layer, u), 1e-8)
    assert "forward" not in vars(layer)
