"""The benchmark's problems and instruments work on the device. Nothing here judges a time."""

import pytest
import torch
from devices import target

import torch_nemo as nemo
from benchmarks import device, meters
from benchmarks.cases import ACCURACY, Case, ConvCase

pytestmark = [pytest.mark.device_only, pytest.mark.quick]


@pytest.fixture(autouse=True)
def chosen():
    device.choose(str(target.device))
    yield
    device.choose("cpu")


@pytest.mark.parametrize("problem", [Case, ConvCase])
def test_a_solve_on_the_device_is_judged_on_the_cpu(problem):
    case = problem("tiny", 4, 2, 0.1, 0.9)
    solver = nemo.Auto(tol=1e-6)
    answer = case.job(lambda A, c: case.solve(A, c, solver, solver))()
    assert {tensor.device for tensor in answer} == {target.device}
    assert case.exact[0].is_cpu and case.error(answer) <= (ACCURACY if problem is Case else 10 * ACCURACY)


def test_the_clock_waits_for_the_device_before_and_after_a_job(monkeypatch):
    events = []
    monkeypatch.setattr(getattr(torch, target.device.type), "synchronize", lambda: events.append("wait"))
    meters.seconds(lambda: events.append("job"))
    assert events == ["wait", "job", "wait"]


def test_the_peak_is_that_of_the_devices_memory():
    held = torch.zeros(1 << 18, device=target.device)
    assert meters.peak_bytes(lambda: (held + 1) * 2) == 2 * held.nbytes
