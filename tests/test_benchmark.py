"""The benchmark's instruments. Speed itself is shown by running it, not tested."""

import pytest
import torch
import torch.utils.flop_counter

import torch_nemo as nemo
from benchmarks import contenders, meters, scaling
from benchmarks.cases import ACCURACY, Case, cases

TINY = Case("tiny", 12, 4, 0.3, 0.9)


def test_peak_bytes_counts_only_what_is_alive_together():
    def job():
        for _ in range(5):
            a = torch.zeros(1000)
            b = a.view(10, 100) + 1
            del a, b

    assert meters.peak_bytes(job) == 8000


def test_memory_is_flat_where_unrolling_grows():
    peaks = scaling.memory(TINY, (10, 200))
    assert peaks["torch-nemo"][1] <= 1.05 * peaks["torch-nemo"][0]
    assert peaks["unrolled autograd"][1] > 5 * peaks["unrolled autograd"][0]


def test_products_replays_each_product_and_nothing_else():
    A = torch.ones(3, 3)
    replay = meters.products(lambda: torch.addmm(A, A @ A, A).relu())
    assert meters.peak_bytes(replay) == A.nbytes
    with torch.utils.flop_counter.FlopCounterMode(display=False) as counter:
        replay()
    assert counter.get_total_flops() == 2 * 2 * 27


def test_contenders_reach_the_accuracy():
    for contender in (contenders.ours(TINY), contenders.bare(TINY)):
        assert TINY.error(contender.job()) <= ACCURACY < TINY.error([1.001 * t for t in contender.job()])


@pytest.mark.parametrize("case", cases(), ids=lambda case: case.name)
def test_default_settings_converge(case):
    solver = nemo.Auto(on_failure="raise")
    x, *grads = case.job(lambda A, c: case.solve(A, c, solver, solver))()
    A, c, _ = case.data
    assert (x - case.affine(A, x, c).relu()).abs().max() <= 1.1e-4 * x.max()
    assert all(grad.isfinite().all() for grad in grads)
