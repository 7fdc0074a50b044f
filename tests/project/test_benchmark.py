"""The benchmark's instruments. Speed itself is shown by running it, not tested."""

import pytest
import torch
from torch import nn

import torch_nemo as nemo
from benchmarks import contenders, counts, device, meters, scaling
from benchmarks.cases import ACCURACY, Case, cases

TINY = Case("tiny", 12, 4, 0.3, 0.9)


def test_peak_bytes_counts_only_what_is_alive_together():
    def job():
        for _ in range(5):
            a = torch.zeros(1000)
            b = a.view(10, 100) + 1
            del a, b

    assert meters.peak_bytes(job) == 8000


def test_the_steps_of_both_solves_are_counted():
    forward, backward = (nemo.ForwardStep(tol=0, max_iter=steps, on_failure="ignore") for steps in (3, 5))
    assert meters.solver_steps(TINY.job(lambda A, c: TINY.solve(A, c, forward, backward))) == [3, 5]


def test_memory_is_flat_where_unrolling_grows():
    peaks = scaling.memory(TINY, (100, 1000))
    for name in (scaling.WITH_KERNEL, scaling.WITHOUT_KERNEL):
        assert peaks[name][1] <= 1.05 * peaks[name][0]
    assert peaks["unrolled autograd"][1] > 5 * peaks["unrolled autograd"][0]


def test_contenders_reach_the_accuracy():
    for contender in (contenders.ours(TINY), contenders.bare(TINY), *contenders.methods(TINY).values()):
        assert TINY.error(contender.job()) <= ACCURACY < TINY.error([1.001 * t for t in contender.job()])


@pytest.mark.parametrize("case", cases(), ids=lambda case: case.name)
def test_default_settings_converge(case):
    solver = nemo.Auto(on_failure="raise")
    x, *grads = case.job(lambda A, c: case.solve(A, c, solver, solver))()
    A, c, _ = case.data
    assert (x - case.affine(A, x, c).relu()).abs().max() <= 1.1e-4 * x.max()
    assert all(grad.isfinite().all() for grad in grads)


def test_operations_and_waits_are_counted_and_views_are_not():
    x = torch.ones(4)
    with counts.counting() as found:
        (x.view(2, 2).T + 1).sum().item()
        x.tolist()
    assert found == counts.Counts(operations=3, waits=2)


def test_a_cells_buffers_add_no_waits():
    def waits(norms):
        cell = torch.nn.Sequential(*(torch.nn.BatchNorm1d(3) for _ in range(norms)))
        u, solver = torch.arange(12.0).view(4, 3), nemo.ForwardStep(tol=0, max_iter=4, on_failure="ignore")
        with torch.no_grad(), counts.counting() as found:
            nemo.fixed_point(lambda z: cell(u) + z / 2, torch.zeros(4, 3), solver)
        return found.waits

    assert waits(5) == waits(1)


def test_a_training_step_of_a_cell_has_few_waits():
    default, fixed = (found for _, _, found in counts.for_cells())
    assert default.waits <= 8 and fixed.waits == 0


@pytest.mark.parametrize("kind", [nemo.Anderson, nemo.Broyden, nemo.ForwardStep, nemo.Auto])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("steps", [1, 8])
def test_a_cell_with_fixed_steps_never_waits(kind, autocast, steps):
    body, u = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout()), torch.randn(8, 4)
    body.register_buffer("mixing", torch.rand(4, 4).T / 9)
    solver = kind(tol=0, max_iter=steps, on_failure="ignore")
    deq = nemo.DeepEquilibrium(lambda z, u: body(z @ body.mixing + u), solver, mixed_precision=True)
    with counts.counting() as found:
        with torch.autocast("cpu", torch.float16, enabled=autocast):
            solution = deq.solve(u, u, iterates=(1,))
        (solution.x.sum() + solution.jacobian_penalty()).backward()
    assert found.waits == 0 and body[1].num_batches_tracked == 1


@pytest.mark.parametrize(("solver", "most"), [(nemo.Anderson(), 26), (nemo.ForwardStep(step=1.0), 15)])
def test_a_solve_adds_few_operations_to_each_evaluation_of_a_cell(solver, most):
    linear, u = nn.Linear(100, 100), torch.randn(64, 100)
    with torch.no_grad(), counts.counting() as found:
        solution = nemo.fixed_point(lambda z: linear(z / 2 + u).tanh(), torch.zeros_like(u), solver)
    assert found.operations / (solution.iterations + 1) <= most + 4  # The cell itself has four.


def test_an_absent_device_is_named():
    with pytest.raises(ValueError, match="finds no device 'cuda:99'"):
        device.choose("cuda:99")
    assert device.is_cpu()
