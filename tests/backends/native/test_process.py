"""The kernel inside a process: its choice, threads, forks and signals."""

import multiprocessing
import os
import signal
import threading

import pytest
import torch
from reference import gradients

import torch_nemo as nemo
from examples.custom_layer import LowRankEquilibrium
from torch_nemo.backends.native import library

needs_kernel = pytest.mark.skipif(library.kernel is None, reason="the kernel was not built")


@pytest.fixture
def set_threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def problem():
    A = nemo.project(torch.randn(96, 96).abs() / 10, 0.99)
    return A, torch.randn(200, 96).requires_grad_()


@pytest.mark.skipif(not os.environ.get("TORCH_NEMO_BUILD"), reason="a plain install may go without it")
def test_the_kernel_was_built():
    assert nemo.solve(*problem()).backend == "native"


@needs_kernel
def test_the_choice_is_scoped_and_covers_the_backward_pass():
    with nemo.backend("torch"):
        inside = nemo.solve(*problem())
    inside.x.sum().backward()
    assert (inside.backend, inside.backward.backend) == ("torch", "torch")
    assert nemo.solve(*problem()).backend == "native"
    assert (
        nemo.solve(*problem(), solver="anderson").backend
        == nemo.solve(*problem(), trace=True).backend
        == "torch"
    )
    with pytest.raises(ValueError, match="backend must be one of"), nemo.backend("cuda"):
        pass


class Halved(nemo.Activation):
    def __call__(self, v):
        return v / 2


@needs_kernel
@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: nemo.solve(*problem(), solver="cayley"), "PeacemanRachford, and got Cayley"),
        (lambda: nemo.solve(*problem(), trace=True), "trace=True"),
        (lambda: nemo.solve(*problem(), Halved()), "Halved is Python code"),
        (lambda: LowRankEquilibrium(2, 3)(torch.ones(2)), "and got LowRank"),
        (lambda: nemo.DeepEquilibrium(torch.mul)(torch.zeros(2), torch.ones(2)), "call Python code"),
    ],
)
def test_what_the_kernel_cannot_do_is_an_error_that_says_why(call, reason):
    with nemo.backend("native"), pytest.raises(RuntimeError, match=reason):
        call()


def test_without_a_kernel_the_torch_loop_runs(monkeypatch):
    monkeypatch.setattr(library, "kernel", None)
    monkeypatch.setattr(library, "_missing", "it was not built")
    assert nemo.Equilibrium(2, 3).solve(torch.ones(2)).backend == "torch"
    assert "PyTorch loop" in library.describe()
    with nemo.backend("native"), pytest.raises(RuntimeError, match="not built"):
        nemo.solve(*problem())


@needs_kernel
def test_a_parameter_of_the_wrong_shape_never_reaches_the_kernel():
    layer = nemo.Equilibrium(2, 3)
    layer.raw_A.data = torch.zeros(5, 5)
    with pytest.raises(ValueError, match="do not fit together"):
        layer(torch.ones(4, 2))


@needs_kernel
@pytest.mark.parametrize("openmp", [True, False])
def test_results_do_not_depend_on_the_threads(set_threads, monkeypatch, openmp):
    if not openmp:
        monkeypatch.setattr(library.machine, "openmp", 0)
    (A, c), layer, results = problem(), nemo.Equilibrium(2, 200), []
    for threads in (1, 2, 5):
        set_threads(threads)
        x = nemo.solve(A, c).x
        results.append([x, *gradients(x, c), layer.A])
    assert all(all(map(torch.equal, result, results[0])) for result in results)


@needs_kernel
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_child_can_solve_on_several_threads(set_threads):
    set_threads(2)
    A, c = problem()
    expected = nemo.solve(A, c).x

    def child():
        os._exit(0 if torch.equal(nemo.solve(A, c).x, expected) else 1)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


@needs_kernel
@pytest.mark.parametrize("threads", [1, 2])
def test_an_endless_solve_releases_the_gil_and_stops_on_ctrl_c(set_threads, threads):
    set_threads(threads)
    A, c = problem()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            nemo.solve(A, c, solver=nemo.Auto(tol=0, max_iter=10**12))
    finally:
        signal.signal(signal.SIGINT, before)
    assert nemo.solve(A, c).converged.all()


@needs_kernel
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs an alarm")
def test_a_signal_handler_keeps_its_denormal_numbers():
    def handler(*unused):
        raise TimeoutError(float.fromhex("0x1p-1022") / 4 > 0)

    before = signal.signal(signal.SIGALRM, handler)
    try:
        with pytest.raises(TimeoutError, match="True"):
            signal.setitimer(signal.ITIMER_REAL, 0.3)
            nemo.solve(*problem(), solver=nemo.Auto(tol=0, max_iter=10**12))
    finally:
        signal.signal(signal.SIGALRM, before)
