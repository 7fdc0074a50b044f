"""The pitfalls that apply to a layer which runs in time, and so has no solver."""

import copy
import gc
import io

import pytest
import torch
from devices import target
from reference import assert_near, gradients
from rnn_reference import busy, run_by_formula, watch_parallel_scan
from torch import nn
from torch.func import functional_call, grad, jacrev, jvp, stack_module_state, vmap

import torch_nemo as nemo
from torch_nemo.backends import parallel_scan

pytestmark = pytest.mark.parametrize(
    ("backend", "path"), [("native", "stepped"), ("torch", "stepped"), ("torch", "parallel")], indirect=True
)
#: These tests never get a result from the parallel back end.
ALWAYS_STEPPED = {"test_jit_trace_is_refused", "test_weights_that_turn_nan_are_named", "test_torch_func"}


@pytest.fixture(autouse=True)
def path(request, monkeypatch):
    """On the parallel path, a test fails unless its runs settle there. Only NaN may send one to the loop."""
    if request.param == "stepped":
        monkeypatch.setattr(parallel_scan, "_break_even", lambda scan, phi: 0)
    outcomes = watch_parallel_scan(monkeypatch, forced=request.param == "parallel")
    yield
    if request.param == "parallel" and request.node.originalname not in ALWAYS_STEPPED:
        assert "forward" in outcomes
        assert all(each in ("forward", "backward") or "NaN" in each for each in outcomes)


@pytest.fixture(params=["plain", "oscillating"])
def rnn(request):
    return target.place(busy(3, 4, oscillate=request.param == "oscillating", eta="learn"))


@pytest.fixture
def u():
    return target.place(torch.randn(6, 2, 3, dtype=torch.float64)).requires_grad_()


def round_trip(thing, save=torch.save, load=torch.load, **options):
    file = io.BytesIO()
    save(thing, file)
    file.seek(0)
    return load(file, **options)


def test_gradients_in_every_mode_twice_over_and_at_any_scale(rnn, u):
    def slope(output):
        return torch.autograd.grad(output.sum(), u, retain_graph=True)[0]

    expected = slope(run_by_formula(rnn, u))
    for layer in (rnn, rnn.eval(), copy.deepcopy(rnn).requires_grad_(False)):
        output = layer(u)[0] + layer(u)[0]
        for scale in (1e-13, 65536):
            assert_near(slope(scale * output), 2 * scale * expected, 1e-10)
    assert not slope(0 * rnn(u)[0]).any()


@pytest.mark.float64
def test_two_orders_match_finite_differences(rnn, u):
    names = [name for name, _ in rnn.named_parameters()]

    def call(u, state, dt, *weights):
        return functional_call(rnn, dict(zip(names, weights, strict=True)), (u, state, dt))

    state, dt = (
        u.new_ones(1, 2, rnn.state_size).requires_grad_(),
        (u[..., 0].detach() ** 2 + 1).requires_grad_(),
    )
    inputs = u, state, dt, *rnn.parameters()
    assert torch.autograd.gradcheck(
        call, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_penalty_on_the_input_gradient(rnn, u):
    def penalised(output):
        return torch.autograd.grad(
            gradients(output, u, create_graph=True)[0].square().sum(), [u, *rnn.parameters()]
        )

    assert_near(penalised(rnn(u)[0]), penalised(run_by_formula(rnn, u)), 1e-9)


@pytest.mark.parametrize("change", [nn.ReLU(inplace=True), lambda output: output[2:].mul_(3)])
def test_the_output_can_be_changed_in_place(rnn, u, change):
    inputs, (output, state) = [u, *rnn.parameters()], rnn(u)
    kept, expected = state.clone(), change(rnn(u)[0].clone())
    assert_near(gradients(change(output), inputs), gradients(expected, inputs), 1e-12)
    assert torch.equal(state, kept)


def test_a_checkpoint_that_keeps_matrix_products(rnn, u, keeping_products):
    inputs, found = [u, *rnn.parameters()], keeping_products(lambda u: rnn(u)[0].sin(), u)
    assert_near(gradients(found, inputs), gradients(rnn(u)[0].sin(), inputs), 1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
@pytest.mark.cpu_only("the refusal is the same everywhere, and the tracer crashes on the simulated device")
def test_jit_trace_is_refused(rnn, u, mode):
    with mode(), pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.trace(rnn, u, check_trace=False)


def test_training_leaves_no_tensors_behind(rnn, u):
    optimizer = torch.optim.Adam(rnn.parameters(), lr=0.05)

    def live_tensors_after(steps):
        for _ in range(steps):
            optimizer.zero_grad()
            (rnn(u)[0] - 5).square().mean().backward()
            optimizer.step()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    assert live_tensors_after(3) >= live_tensors_after(20) and rnn.rate() < 1


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_sequence_is_flagged_and_harms_no_other(rnn, u, bad):
    u.data[2, 0, 1] = bad
    with pytest.warns(nemo.ConvergenceWarning, match="in 1 of its sequences. Their input"):
        output, state = rnn(u)
    assert state[0, 0].isnan().all() and output[:2].isfinite().all()
    assert_near(output[:, 1:], run_by_formula(rnn, u[:, 1:]), 1e-12)
    assert_near(output[:2], rnn(u[:2])[0], 1e-12)


def test_weights_that_turn_nan_are_named(rnn, u):
    rnn.raw_A.data[0, 1] = torch.nan
    with pytest.warns(nemo.ConvergenceWarning, match="weights raw_A"):
        rnn(u)


@pytest.mark.parametrize("dt", [0, 1e-30, 1e30])
def test_extreme_weights_and_steps_stay_finite(rnn, u, dt):
    rnn, u = rnn.float(), u.float()
    for weight in (rnn.raw_A, rnn.log_tau, rnn.log_omega if rnn.oscillate else rnn.b):
        weight.data.normal_(std=1e4)
    output = rnn(u, dt=dt)[0]
    assert output.isfinite().all() and output.any() == (dt > 0)


def test_three_new_layers_keep_the_size_of_a_slow_input():
    x = target.place(torch.randn(1, 64, 32)).expand(500, 64, 32)
    for _ in range(3):
        x = target.place(nemo.ContractingRNN(32, 32))(x)[0]
    assert 0.05 < x[-1].std() < 2


def test_copies_and_state_dicts(rnn, u):
    expected = rnn(u)[0]
    expected.sum().backward()
    fresh = target.place(busy(3, 4, oscillate=rnn.oscillate, eta="learn"))
    fresh.load_state_dict(round_trip(rnn.state_dict(), weights_only=True))
    for twin in (copy.deepcopy(rnn), round_trip(rnn, weights_only=False), fresh):
        assert torch.equal(twin(u)[0], expected)
        twin.raw_A.data.neg_()
        assert torch.equal(rnn(u)[0], expected) and not torch.equal(twin(u)[0], expected)
    for other in ({"gamma": 0.5, "oscillate": rnn.oscillate}, {"oscillate": not rnn.oscillate}):
        with pytest.raises(RuntimeError, match="it was saved with"):
            busy(3, 4, eta="learn", **other).load_state_dict(rnn.state_dict())


def test_nothing_goes_stale_in_inference_and_training_follows(rnn, u):
    for mode in (torch.no_grad, torch.inference_mode):
        for weight in rnn.parameters():
            with mode():
                rnn(u)
            weight.data.mul_(0.9)
            with mode():
                assert_near(rnn(u)[0], run_by_formula(rnn, u), 1e-12)
    assert all(each.any() for each in gradients(rnn(u)[0], list(rnn.parameters())))


def test_sixteen_bits_run_in_float32(rnn, u):
    rnn, u = rnn.float(), u.float()
    expected = gradients(rnn(u)[0], list(rnn.parameters()))
    with torch.autocast(target.device.type, torch.bfloat16):
        output = rnn(u.bfloat16())[0]
        found = gradients(output, list(rnn.parameters()))
    assert output.dtype == torch.float32
    assert_near(found, expected, 0.05)
    narrow, state = rnn.bfloat16()(u.bfloat16())
    assert narrow.dtype == state.dtype == rnn(u.bfloat16(), state)[0].dtype == torch.bfloat16
    assert_near(narrow.float(), output, 0.1)


def test_torch_func(rnn, u):
    def ours(u):
        return rnn(u, dt=u[..., 0].exp())[0]

    def theirs(u):
        return run_by_formula(rnn, u, dt=u[..., 0].exp())

    many = torch.stack([u, -u])
    for transform in (
        lambda f: grad(lambda u: f(u).square().sum())(u),
        lambda f: jacrev(f)(u),
        lambda f: jvp(f, (u,), (u.cos(),))[1],
        lambda f: vmap(f)(many),
    ):
        assert_near(transform(ours), transform(theirs), 1e-10)
    layers = [rnn, target.place(busy(3, 4, oscillate=rnn.oscillate, eta="learn"))]
    outputs = vmap(lambda weights: functional_call(rnn, weights, u)[0])(stack_module_state(layers)[0])
    assert_near(list(outputs), [layer(u)[0] for layer in layers], 1e-12)


def test_compile_and_export_take_other_lengths(rnn, u, backend):
    dt, longer = u.new_empty(6, 2).uniform_(), u.new_empty(9, 3, 3).normal_().requires_grad_()
    if backend == "native":
        torch.compiler.reset()
        traced = torch.compile(rnn, fullgraph=True, backend="aot_eager", dynamic=True)
    else:
        sizes = {0: torch.export.Dim.AUTO, 1: torch.export.Dim.AUTO}
        program = torch.export.export(rnn, (u.detach(), None, dt), dynamic_shapes=(sizes, None, sizes))
        traced = round_trip(program, torch.export.save, torch.export.load).module()
    steps = u.new_empty(9, 3).uniform_()
    found, expected = traced(longer, None, steps)[0], rnn(longer, None, steps)[0]
    assert_near([found, *gradients(found, longer)], [expected, *gradients(expected, longer)], 1e-10)
    with pytest.raises(RuntimeError, match="dt must be finite"):
        traced(longer, None, -steps)


@pytest.mark.cpu_only("it runs on tensors that have no values")
def test_the_meta_device(rnn, u):
    with torch.device("meta"):
        layer = nemo.ContractingRNN(3, 4, oscillate=rnn.oscillate, dtype=u.dtype)
        layer(u.detach().to("meta"))[0].sum().backward()
    assert layer.log_tau.grad.is_meta
    layer.to_empty(device="cpu").reset_parameters()
    layer.raw_A.data.mul_(2)
    with torch.device("meta"):  # No tensor is made on the default device.
        found = layer(u)[0]
    assert_near(found, run_by_formula(layer, u), 1e-12)


def test_it_trains_inside_a_model():
    u = torch.randn(60, 8, 1)
    wanted = 0.9 ** (torch.arange(60)[:, None] - torch.arange(60)).clamp_min(0)
    wanted = torch.einsum("ts,sbf->tbf", wanted.tril(), u)
    model = nemo.nn.RNNStack(nemo.ContractingRNN(1, 4, activation="identity"), nn.Linear(4, 1))
    model, u, wanted = map(target.place, (model, u, wanted))
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (loss := (model(u)[0] - wanted).square().mean()).backward()
        optimizer.step()
    assert loss < 0.02 * wanted.var()


@pytest.mark.parametrize("gamma", [-5, -0.2, 0, 0.999])
def test_a_new_layer_learns_its_feedback_at_any_gamma(gamma, u):
    rnn = target.place(nemo.ContractingRNN(3, 40, gamma).double())
    assert gradients(rnn(u)[0], rnn.raw_A)[0].count_nonzero() > 8 * 40
