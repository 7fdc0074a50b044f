"""The recurrent layer in parallel over time, against its formulas and against the stepped loop."""

import pytest
import torch
from reference import assert_near, gradients
from rnn_reference import busy, run_by_formula, watch_parallel_scan
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils.flop_counter import FlopCounterMode

import torch_nemo as nemo
from benchmarks import recurrent
from torch_nemo.backends import linear_scans, parallel_scan

F64 = torch.float64
both_units = pytest.mark.parametrize("oscillate", [False, True])
BOTH_WAYS = ["forward", "backward"]


@pytest.fixture(autouse=True)
def no_kernel():
    with nemo.backend("torch"):
        yield


@pytest.fixture
def forced(monkeypatch):
    return watch_parallel_scan(monkeypatch, forced=True)


@pytest.fixture
def chosen(monkeypatch):
    return watch_parallel_scan(monkeypatch)


def stepped(function):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel_scan, "_break_even", lambda scan, phi: 0)
        return function()


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("few_values", [0, 100, 10**6])
def test_the_scans_solve_their_recurrence_at_every_length(parts, few_values, monkeypatch):
    monkeypatch.setattr(linear_scans, "_FEW_VALUES", few_values)
    for length in (*range(1, 19), 37):
        terms = torch.randn(parts, length, 2, 3, dtype=F64)
        M = torch.randn(parts, parts, length, 2, 3, dtype=F64) / 2
        dense = torch.randn(parts, 3, parts, 3, dtype=F64) / 3
        by_units, by_matrix = terms.clone(), terms.clone()
        for t in range(1, length):
            by_units[:, t] += torch.einsum("pqbi,qbi->pbi", M[:, :, t], by_units[:, t - 1])
            by_matrix[:, t] += torch.einsum("qbj,qjpi->pbi", by_matrix[:, t - 1], dense)
        for scan, expected in (
            (linear_scans.UnitScan(M, terms.shape), by_units),
            (linear_scans.MatrixScan(dense.view(3 * parts, -1), terms.shape), by_matrix),
        ):
            for _ in range(2):
                scan.terms.copy_(terms)
                assert_near(scan.solve(), expected, 1e-12)


@both_units
@pytest.mark.parametrize("activation", ["tanh", "relu", "identity", "sigmoid"])
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("eta", [None, "learn", torch.tensor([1e-3, 2, 300, 0.5, 1])], ids=str)
@pytest.mark.parametrize(("length", "batch"), [(1, 2), (2, 1), (150, 3)])
def test_states_and_gradients_follow_the_formulas(oscillate, activation, uneven, eta, length, batch, forced):
    rnn = busy(3, 5, activation=activation, oscillate=oscillate, eta=eta)
    u = torch.randn(length, batch, 3, dtype=F64, requires_grad=True)
    start = torch.randn(1, batch, rnn.state_size, dtype=F64, requires_grad=True)
    dt = torch.randn((length, batch) if uneven else (), dtype=F64).exp().requires_grad_()
    inputs = [u, start, dt, *rnn.parameters()]
    output, expected = rnn(u, start, dt)[0], run_by_formula(rnn, u, start, dt)
    assert_near([output, *gradients(output, inputs)], [expected, *gradients(expected, inputs)], 1e-10)
    assert forced == BOTH_WAYS


@both_units
@pytest.mark.parametrize("activation", ["tanh", "identity"])
def test_float32_keeps_the_digits_of_very_slow_units(oscillate, activation, chosen):
    rnn = nemo.ContractingRNN(2, 4, 0.95, activation, oscillate=oscillate, time_constants=(1e5, 1e5))
    u, start = torch.randn(1500, 1, 2) + 1, torch.randn(1, 1, rnn.state_size, requires_grad=True)
    output, expected = rnn(u, start)[0], run_by_formula(rnn, u, start)
    assert_near([output, *gradients(output, start)], [expected, *gradients(expected, start)], 3e-6)
    assert chosen == BOTH_WAYS


@both_units
def test_a_step_of_no_time_changes_nothing(oscillate, chosen):
    rnn = busy(2, 4, oscillate=oscillate).float()
    u, dt = torch.randn(600, 2, 2), torch.rand(600, 2) * (torch.rand(600, 2) < 0.5)
    dt[:, 1] = 0
    start = torch.randn(1, 2, rnn.state_size)
    output = rnn(u, start, dt)[0]
    assert_near(output, run_by_formula(rnn, u, start, dt), 2e-6)
    assert torch.equal(output[:, 1], start[:, 1].expand(600, -1))
    assert chosen == ["forward"]


@both_units
@pytest.mark.parametrize("huge", ["start", "future", "sequence", "unit"])
def test_a_huge_value_excuses_no_error_elsewhere(oscillate, huge, forced):
    rnn = busy(2, 6, activation="tanh" if huge == "start" else "relu", oscillate=oscillate).float()
    u, start = torch.randn(800, 2, 2), torch.zeros(1, 2, rnn.state_size)
    if huge == "start":
        start += 1e12
        rest = (slice(600, None),)
    elif huge == "future":
        u[-1] *= 1e12
        rest = (slice(-1),)
    elif huge == "sequence":
        u[:, 0] *= 1e12
        rest = (slice(None), 1)
    else:
        rnn.raw_A.data[:, 0] = rnn.raw_A.data[0] = 0
        rnn.b.data[0] = 1e12
        rest = (..., slice(1, 6))
    assert_near(rnn(u, start)[0][rest], run_by_formula(rnn, u, start)[rest], 3e-6)
    assert forced == ["forward"]


@both_units
def test_a_loss_on_the_last_step_alone(oscillate, chosen):
    rnn, u = nemo.ContractingRNN(2, 8, oscillate=oscillate), torch.randn(1000, 1, 2, requires_grad=True)
    inputs = [u, rnn.raw_A, rnn.B]
    assert_near(gradients(rnn(u)[1], inputs), gradients(run_by_formula(rnn, u)[-1:], inputs), 1e-5)
    assert chosen == BOTH_WAYS


def test_a_run_that_does_not_settle_goes_to_the_loop(chosen):
    rnn = nemo.ContractingRNN(1, 2, 0.999, "identity", time_constants=(1, 1))
    rnn.A = 0.998 * torch.eye(2).flip(0)
    u, dt = torch.ones(1500, 1, 1), torch.rand(1500, 1) + 5
    assert torch.equal(rnn(u, dt=dt)[0], stepped(lambda: rnn(u, dt=dt)[0]))
    assert len(chosen) == 1 and "not settled" in chosen[0]


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_a_very_negative_gamma_gives_the_stepped_result(activation):
    rnn, u = nemo.ContractingRNN(2, 8, -50, activation), torch.randn(1000, 2, 2, requires_grad=True)
    output, expected = rnn(u)[0], run_by_formula(rnn, u)
    assert_near([output, *gradients(output, u)], [expected, *gradients(expected, u)], 2e-5)


@both_units
@pytest.mark.filterwarnings("ignore:The state of ContractingRNN is not finite")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", ["input", "gradient"])
def test_nan_and_inf_spread_as_in_the_loop(oscillate, bad, place, chosen):
    rnn = nemo.ContractingRNN(2, 4, oscillate=oscillate)
    u, g = torch.randn(300, 2, 2), torch.randn(300, 2, rnn.state_size)
    (u if place == "input" else g)[100, 0, 0] = bad

    def both_ways():
        output = rnn(u.requires_grad_())[0]
        return output, torch.autograd.grad(output, u, g)[0]

    found = both_ways()
    torch.testing.assert_close(found, stepped(both_ways), equal_nan=True)
    assert found[0][:100].isfinite().all() and found[1][:, 1].isfinite().all()
    assert "NaN" in chosen[-1]


@both_units
@pytest.mark.parametrize("uneven", [False, True])
def test_packed_sequences_of_many_lengths_share_a_run(oscillate, uneven, chosen):
    rnn, lengths = busy(2, 3, oscillate=oscillate), [400, 331, 1, 380, 250, 399]
    u = torch.randn(400, 6, 2, dtype=F64, requires_grad=True)
    dt = (torch.rand(400, 6, dtype=F64) if uneven else torch.tensor(0.5, dtype=F64)).requires_grad_()
    packed = pack_padded_sequence(u, lengths, enforce_sorted=False)
    with torch.device("meta"):  # No tensor is made on the default device.
        output, state = rnn(packed, dt=dt)
    found = pad_packed_sequence(output)[0]
    expected = run_by_formula(rnn, u, dt=dt) * (torch.arange(400)[:, None] < torch.tensor(lengths))[..., None]
    inputs = [u, dt, *rnn.parameters()]
    assert_near([found, *gradients(found, inputs)], [expected, *gradients(expected, inputs)], 1e-10)
    assert_near(state[0], expected[torch.tensor(lengths) - 1, range(6)], 1e-10)
    assert chosen == BOTH_WAYS


def test_one_long_sequence_does_not_pad_many_short_ones():
    rnn, lengths, shapes = nemo.ContractingRNN(1, 2), [500] + [3] * 99, []
    run = rnn._run
    rnn._run = lambda A, u, start, dt: shapes.append(u.shape[:2]) or run(A, u, start, dt)
    rnn(pack_padded_sequence(torch.randn(500, 100, 1), lengths))
    assert sum(shape.numel() for shape in shapes) <= 2 * sum(lengths)


def test_it_declines_where_it_does_not_pay(chosen):
    nemo.ContractingRNN(2, 8)(torch.randn(10, 1, 2))
    nemo.ContractingRNN(2, 64)(torch.randn(200, 32, 2))
    nemo.ContractingRNN(2, 8)(torch.randn(500, 0, 2))
    with FlopCounterMode(display=False):
        nemo.ContractingRNN(2, 8)(torch.randn(300, 1, 2))
    assert chosen == []


@both_units
def test_memory_grows_in_proportion_to_the_length(oscillate, chosen):
    def peak(length):
        rnn, u, dt = (
            nemo.ContractingRNN(1, 8, oscillate=oscillate),
            torch.randn(length, 1),
            torch.rand(length),
        )
        with torch.profiler.profile(profile_memory=True) as profile:
            rnn(u, dt=dt)[0].sum().backward()
        events = sorted(profile.events(), key=lambda event: event.time_range.start)
        return torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max()

    assert peak(40_000) <= 4.1 * peak(10_000)
    assert chosen == 2 * BOTH_WAYS


def test_a_training_step_takes_few_operations_and_waits():
    found = {name: counts for name, _, counts in recurrent.counted_steps()}
    for name, counts in found.items():
        if "units" in name:
            assert counts.operations <= 1600 and counts.waits <= 10, name
    assert found["the default series network; new"].operations <= 1200
    assert found["the default series network; rows at γ"].operations <= 1200
    assert found["the default series network, uneven; new"].operations <= 4000
