"""The recurrent layer, against its formulas written out in complex float64."""

import math
from contextlib import nullcontext

import pytest
import torch
from reference import assert_near, gradients
from rnn_reference import busy, distance, run_by_formula
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, pad_packed_sequence

import torch_nemo as nemo
from torch_nemo.backends.native import library
from torch_nemo.nn import Residual, RNNStack

F64 = torch.float64
ACTIVATIONS = [
    "relu",
    nn.LeakyReLU(0.1),
    "hardtanh",
    "identity",
    "tanh",
    "sigmoid",
    nn.Softplus(2),
    nn.ELU(0.5),
]
both_units = pytest.mark.parametrize("oscillate", [False, True])


class Softsign(nemo.Activation):
    def __call__(self, v):
        return v / (1 + v.abs())


def randn(*shape):
    return torch.randn(*shape, dtype=F64)


@both_units
@pytest.mark.parametrize("activation", [*ACTIVATIONS, Softsign()], ids=str)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("eta", [None, "learn", torch.tensor([1.0, 2, 3, 0.5, 1])], ids=str)
def test_states_and_gradients_follow_the_formulas(oscillate, activation, backend, uneven, eta):
    rnn = busy(3, 5, activation=activation, oscillate=oscillate, eta=eta)
    u, start = randn(9, 2, 3).requires_grad_(), randn(1, 2, rnn.state_size).requires_grad_()
    dt = (randn(9, 2) if uneven else randn(())).exp().requires_grad_()
    inputs, expected = [u, start, dt, *rnn.parameters()], run_by_formula(rnn, u, start, dt)
    with nemo.backend(backend):
        output, state = rnn(u, start, dt)
    assert torch.equal(state[0], output[-1])
    assert_near([output, *gradients(output, inputs)], [expected, *gradients(expected, inputs)], 1e-10)


@both_units
@pytest.mark.parametrize(("n", "batch"), [(1, 1), (3, 5), (8, 4), (17, 9), (32, 1), (40, 21), (131, 6)])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("instruction_set", range(library.machine.instruction_set + 1))
@pytest.mark.parametrize("uneven", [False, True])
def test_the_kernel_takes_any_width_and_batch(
    oscillate, n, batch, dtype, instruction_set, uneven, monkeypatch
):
    monkeypatch.setattr(library.machine, "instruction_set", instruction_set)
    rnn = busy(2, n, oscillate=oscillate).to(dtype)
    u, dt = (
        randn(70, batch, 2).to(dtype).requires_grad_(),
        torch.rand(70, batch, dtype=dtype) if uneven else 1,
    )
    inputs, expected = [u, *rnn.parameters()], run_by_formula(rnn, u, None, dt)
    with nemo.backend("native"):
        output = rnn(u, dt=dt)[0]
    tolerance = 1e-10 if dtype == F64 else 2e-4
    assert_near([output, *gradients(output, inputs)], [expected, *gradients(expected, inputs)], tolerance)


def test_results_do_not_depend_on_the_threads():
    rnn, u, found = busy(2, 16, oscillate=True), randn(300, 20, 2), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        output = rnn(u)[0]
        found.append([output, *gradients(output, [rnn.log_tau])])
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("batch_first", [False, True])
def test_it_has_the_shapes_of_a_gru(batch_first):
    rnn, gru = (kind(3, 4, batch_first=batch_first) for kind in (nemo.ContractingRNN, nn.GRU))
    for u in (torch.randn(5, 2, 3), torch.randn(5, 3), torch.randn(3, 2, 5).permute(2, 1, 0)):
        rnn.flatten_parameters()
        (output, state), theirs = rnn(u, hx=gru(u)[1]), gru(u)
        assert (output.shape, state.shape) == (theirs[0].shape, theirs[1].shape)
    u = torch.randn(5, 2, 3)
    alone = rnn(u[1] if batch_first else u[:, 1])[0]
    torch.testing.assert_close(rnn(u)[0].select(0 if batch_first else 1, 1), alone)
    for empty in (torch.zeros(0, 2, 3), torch.zeros(2, 0, 3)):
        output, state = rnn(empty)
        assert output.shape == (*empty.shape[:2], 4) and not state.any()


@both_units
@pytest.mark.parametrize("form", ["number", "packed", "padded"])
def test_packed_sequences_run_as_each_does_alone(oscillate, form):
    rnn, lengths = busy(3, 4, oscillate=oscillate, batch_first=True), [3, 7, 1, 7, 4]
    u, start = randn(5, 7, 3).requires_grad_(), randn(1, 5, rnn.state_size)
    steps = torch.full((5, 7), 0.5, dtype=F64) if form == "number" else randn(5, 7).exp()
    packed, packed_steps = (pack_padded_sequence(t, lengths, True, enforce_sorted=False) for t in (u, steps))
    output, state = rnn(packed, start, {"number": 0.5, "packed": packed_steps, "padded": steps}[form])
    alone = [rnn(u[k, :n], start[:, k], steps[k, :n]) for k, n in enumerate(lengths)]
    expected = nn.utils.rnn.pad_sequence([each[0] for each in alone], batch_first=True)
    found, ends = (
        pad_packed_sequence(output, batch_first=True)[0],
        torch.stack([each[1] for each in alone], 1),
    )
    assert_near([found, state, *gradients(found, u)], [expected, ends, *gradients(expected, u)], 1e-12)


@both_units
def test_a_stream_in_pieces_is_the_whole_run(oscillate):
    rnn, u, dt = busy(2, 40, oscillate=oscillate).float(), torch.randn(5000, 3, 2), torch.rand(5000, 3)
    whole, state, pieces = rnn(u, dt=dt)[0], None, []
    for inputs, steps in zip(u.split([1, 0, 999, 4000]), dt.split([1, 0, 999, 4000]), strict=True):
        with torch.no_grad():
            output, state = rnn(inputs, state, steps)
        pieces.append(output)
    assert_near(torch.cat(pieces), whole, 1e-5)


@both_units
def test_a_million_steps_stay_finite_and_take_no_memory_but_the_output(oscillate):
    rnn, u = busy(1, 4, activation="relu", oscillate=oscillate, gamma=0.999).float(), torch.randn(10**6, 1)
    dt = (3 * torch.randn(10**6)).exp()
    with torch.no_grad(), torch.profiler.profile(profile_memory=True) as profile:
        output = rnn(u, dt=dt)[0]
    sizes = sorted(event.self_cpu_memory_usage for event in profile.events())
    assert output.isfinite().all() and sizes[-1] == 4 * output.numel() and sizes[-2] <= 4 * 10**6


@pytest.mark.filterwarnings("ignore:ContractingRNN cannot follow")
@pytest.mark.parametrize(("backend", "length"), [("native", 100_000), ("torch", 2000)])
@pytest.mark.parametrize(("tau", "dt"), [(1e6, 1), (1e12, 1), (1e3, 1e-5)])
def test_rounding_never_makes_an_oscillator_grow(backend, length, tau, dt):
    angles = torch.cat([torch.logspace(-12, 2, 20), torch.linspace(0.1, 2, 20) * math.pi])
    rnn = nemo.ContractingRNN(1, 40, 0, oscillate=True, bias=False)
    rnn.tau = tau
    rnn.omega = angles / dt
    start = torch.cat([torch.ones(1, 40), torch.zeros(1, 40)], 1)
    with nemo.backend(backend), torch.no_grad():
        moduli = rnn(torch.zeros(length, 1), start, dt)[1].double().view(2, 40).norm(dim=0)
    assert moduli.max() <= 1 + 1e-9
    assert_near(moduli, torch.full_like(moduli, math.exp(-length * dt / tau)), 1e-6 * length)


def test_the_state_at_rest_has_no_added_damping():
    rnn, u = busy(3, 4, oscillate=True), randn(2, 3)
    expected = rnn.equilibrium(u, 1e-8)
    assert_near(rnn.float().equilibrium(u.float(), 1e-8), expected, 1e-5)


def long_steps(*parts):
    return torch.cat([torch.full((count,), float(dt)) for count, dt in parts])


@both_units
@pytest.mark.parametrize(
    ("tau", "length", "dt", "warns"),
    [
        (1e8, 300_000, 1, True),
        (100, 300_000, torch.tensor(1e-5), True),
        (100, 301_000, long_steps((300_000, 1e-6), (1000, 1e3)), True),
        (1e8, 20_000, 1, False),
        (1e4, 300_000, 1, False),
        (1e8, 300_000, 0, False),
        (100, 301_000, long_steps((300_000, 0), (1000, 1)), False),
        (100, 300_000, long_steps((2, 1e-9), (1, 1)).repeat(100_000), False),
    ],
)
def test_it_warns_where_float32_cannot_follow(oscillate, tau, length, dt, warns):
    rnn = nemo.ContractingRNN(1, 1, 0, oscillate=oscillate, time_constants=(tau, tau))
    u, start = torch.ones(length, 1), torch.full((1, rnn.state_size), 0.7)
    with pytest.warns(nemo.ConvergenceWarning, match="float32.*Use float64") if warns else nullcontext():
        found = rnn(u, start, dt)[0]
    expected = rnn.double()(u.double(), start.double(), dt)[0]
    assert warns or (found - expected).abs().max() < 0.01


@both_units
def test_a_long_run_names_a_broken_time_constant(oscillate):
    rnn = nemo.ContractingRNN(1, 2, oscillate=oscillate)
    rnn.log_tau.data[0] = math.nan
    with pytest.warns(nemo.ConvergenceWarning, match="log_tau hold"):
        rnn(torch.ones(20_000, 2, 1), dt=torch.rand(20_000, 2))


@both_units
@pytest.mark.parametrize("seed", range(20))
def test_runs_close_in_at_the_rate_for_every_dt(oscillate, seed):
    torch.manual_seed(seed)
    constraint = "diagonal" if seed % 3 == 0 and not oscillate else "projection"
    gamma = (0.99, 0.5, 0 if oscillate else -2)[seed % 3]
    rnn = busy(
        2,
        6,
        gamma=gamma,
        activation=ACTIVATIONS[seed % 8],
        oscillate=oscillate,
        eta="learn",
        constraint=constraint,
    )
    rnn.raw_A.data.mul_(10.0 ** (seed % 4))
    u, dt, starts = randn(30, 2), (5 * randn(30)).exp(), 5 * randn(2, 1, rnn.state_size)
    first, second = (torch.cat([start, rnn(u, start, dt)[0]]) for start in starts)
    gaps = distance(rnn, first - second)
    assert (gaps[1:] <= rnn.rate(dt) * gaps[:-1] + 1e-12).all() and (rnn.rate(dt) <= 1).all()


def test_the_rate_is_reached_by_one_linear_unit():
    rnn = nemo.ContractingRNN(1, 1, 0.5, "identity", bias=False, time_constants=(4, 4), dtype=F64)
    rnn.A = torch.tensor([[0.5]], dtype=F64)
    moved = rnn(torch.zeros(1, 1, dtype=F64), torch.ones(1, 1, dtype=F64), 2)[1].item()
    assert moved == pytest.approx(rnn.rate(2).item()) == pytest.approx((1 + math.exp(-0.5)) / 2)


def test_short_steps_follow_the_differential_equation():
    rnn, u, x = busy(2, 4), randn(2), randn(1, 4)
    slope = (rnn(u[None], x, 1e-7)[1] - x) / 1e-7
    assert_near(slope * rnn.tau, (x @ rnn.A.T + rnn.B @ u + rnn.b).tanh() - x, 1e-5)


@both_units
@pytest.mark.parametrize("dt", [1.0, 3.7])
def test_the_state_at_rest_is_where_a_long_run_ends(oscillate, dt):
    rnn, u = busy(3, 4, gamma=0.8, oscillate=oscillate, eta="learn"), randn(2, 3).requires_grad_()
    rest, late = rnn.equilibrium(u, dt), rnn(u.expand(5000, 2, 3), dt=dt)[1][0]
    inputs = [u, rnn.raw_A, rnn.B, rnn.log_eta, *([rnn.log_tau, rnn.log_omega] if oscillate else [])]
    assert_near([rest, *gradients(rest, inputs)], [late, *gradients(late, inputs)], 1e-8)
    assert rnn.equilibrium(u[0]).shape == (rnn.state_size,)
    if not oscillate:
        layer = nemo.Equilibrium.from_weights(rnn.A, rnn.B, rnn.b, "tanh", eta=rnn.eta)
        assert_near(rest, layer(u), 1e-8)


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("eta", [None, "learn", torch.logspace(-2, 2, 30)], ids=["plain", "learn", "fixed"])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
@pytest.mark.parametrize("gamma", [0, 0.9])
def test_oscillating_weights_are_the_nearest_inside_their_ball(backend, eta, scale, gamma):
    rnn = nemo.ContractingRNN(1, 30, gamma, oscillate=True, eta=eta)
    rnn.raw_A.data.normal_(std=scale)
    with nemo.backend(backend):
        A = rnn.A.double()
    weights, raw = rnn.eta.double() / rnn.eta.double()[:, None], rnn.raw_A.detach().double()
    low, high = raw.new_zeros(30, 1), (raw.abs() / weights).amax(1, keepdim=True)
    for _ in range(100):
        middle = (low + high) / 2
        is_inside = ((raw.abs() - middle * weights).relu() * weights).sum(1, keepdim=True) <= gamma
        low, high = low.where(is_inside, middle), middle.where(is_inside, high)
    assert (A.abs() * weights).sum(1).max() <= gamma
    torch.testing.assert_close(A, raw.sign() * (raw.abs() - high * weights).relu(), atol=1e-6, rtol=1e-4)
    assert torch.autograd.grad(A.sum(), rnn.raw_A)[0].isfinite().all()


def test_time_constants_start_evenly_and_can_be_set():
    rnn = nemo.ContractingRNN(1, 3, oscillate=True, time_constants=(2, 200))
    assert rnn.tau.tolist() == pytest.approx([2, 20, 200]) and nemo.ContractingRNN(1, 3).omega is None
    assert sorted(rnn.omega.tolist()) == pytest.approx([0.005, 0.05, 0.5])
    rnn.tau, rnn.omega = 7, torch.tensor([1.0, 2, 3])
    assert [*rnn.tau.tolist(), *rnn.omega.tolist()] == pytest.approx([7, 7, 7, 1, 2, 3])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *(({"dt": dt}, "dt must be .*finite and at least 0") for dt in (-1, math.nan, math.inf, "1")),
        ({"dt": torch.tensor([[1, 1], [1, -2.0]])}, r"got -2 at \(1, 1\)"),
        ({"dt": torch.full((2, 2), math.nan)}, "got nan"),
        ({"dt": torch.ones(2, 2, 1)}, r"without its features, \(2, 2\)"),
        ({"state": torch.zeros(2, 4)}, r"\(1, 2, 4\) for this input; got \(2, 4\)"),
        ({"state": (torch.zeros(1, 2, 4),) * 2}, "got a tuple"),
        ({"state": torch.zeros(1, 2, 4).double()}, "dtype"),
        ({"u": torch.zeros(2, 2, 4)}, r"\(length, batch, 3\)"),
        ({"u": torch.zeros(2, 2, 3).long()}, "floating-point"),
        ({"u": pack_sequence([torch.zeros(2, 3)]), "dt": pack_sequence([torch.ones(3)])}, "same lengths"),
    ],
)
def test_a_bad_call_is_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nemo.ContractingRNN(3, 4)(**{"u": torch.zeros(2, 2, 3), **arguments})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gamma": 1}, "gamma"),
        ({"gamma": -0.1, "oscillate": True}, "oscillating"),
        ({"constraint": "diagonal", "oscillate": True}, "projection"),
        ({"time_constants": (5, 1)}, "shorter first"),
        ({"time_constants": 3}, "two positive"),
        ({"activation": "gelu"}, "activation"),
        ({"eta": torch.zeros(4)}, "eta"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nemo.ContractingRNN(3, 4, **options)


def test_a_stack_is_its_layers_in_turn_and_streams():
    first, second, linear = busy(2, 3), busy(3, 2, oscillate=True), nn.Linear(4, 3).double()
    stack, u, dt = (
        RNNStack(first, Residual(second, linear, Residual(nn.ReLU()))),
        randn(8, 2, 2),
        randn(8, 2).exp(),
    )
    x = first(u, dt=dt)[0]
    inner = linear(second(x, dt=dt)[0])
    early, state = stack(u[:3], dt=dt[:3])
    assert state.shape == (1, 2, 7)
    assert_near(torch.cat([early, stack(u[3:], state, dt[3:])[0]]), x + inner + inner.relu(), 1e-12)
    packed = stack(pack_padded_sequence(u, [8, 3]), dt=dt)[0]
    assert_near(pad_packed_sequence(packed)[0][:3], early, 1e-12)
