"""PyTorch's flags for coarse products behave after a call as they do in a process that has made none.

A flag that has been written never returns to its first state, so each history runs in a fork of a new
process. That process is this file, run as a script.
"""

import itertools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_nemo as nemo

NEWER = [("generic", "all"), *itertools.product(("cuda", "mkldnn"), ("all", "conv", "matmul", "rnn"))]
OLDER = ["_get_cudnn_allow_tf32", "_get_cublas_allow_tf32", "_get_float32_matmul_precision"]
HISTORIES = [
    "pass",
    "backends.fp32_precision = 'ieee'",
    "backends.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'bf16'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.fp32_precision = backends.cudnn.conv.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'ieee'; backends.cudnn.allow_tf32 = True",
    "backends.cudnn.allow_tf32 = False; backends.cudnn.rnn.fp32_precision = 'tf32'",
    "backends.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('high'); backends.cuda.matmul.fp32_precision = 'none'",
    "torch.set_float32_matmul_precision('medium')",
    "torch.set_float32_matmul_precision('medium'); backends.mkldnn.matmul.fp32_precision = 'none'",
]
needs_newer_flags = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch is old")


def newer_flags():
    return [torch._C._get_fp32_precision_getter(*flag) for flag in NEWER]


def older_flags():
    found = []
    for name in OLDER:
        try:
            found.append(getattr(torch._C, name)())
        except RuntimeError:
            found.append("refused")
    return found


def responses():
    """All flags as they are, and after each of a series of changes to the parents."""
    found = [newer_flags() + older_flags()]
    for library, value in itertools.product(("generic", "cuda", "mkldnn"), ("ieee", "tf32", "none")):
        torch._C._set_fp32_precision_setter(library, "all", value)
        found.append(newer_flags() + older_flags())
    return found


def responses_after_calls():
    def cell(z):
        assert set(newer_flags()) <= {"ieee", "none"}
        return z / 2 + 1

    nemo.EquilibriumConv2d(1, 2)(torch.ones(1, 1, 3, 3))
    nemo.fixed_point(cell, torch.zeros(2))
    return responses()


def in_a_fork(history, function):
    reader, writer = os.pipe()
    if os.fork() == 0:
        exec(history, {"torch": torch, "backends": torch.backends})
        os.write(writer, pickle.dumps(function()))
        os._exit(0)
    os.close(writer)
    os.wait()
    with open(reader, "rb") as pipe:
        return pickle.load(pipe)


@needs_newer_flags
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_a_call_leaves_no_trace_in_the_flags():
    environment = {**os.environ, "PYTHONPATH": str(Path(nemo.__file__).parents[1])}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


@needs_newer_flags
def test_a_cell_may_use_the_older_cudnn_flag():
    def cell(z):
        assert not torch.backends.cudnn.allow_tf32
        with torch.backends.cudnn.flags(enabled=False):
            return z / 2 + 1

    torch.backends.cudnn.conv.fp32_precision = "none"
    assert nemo.fixed_point(cell, torch.zeros(2)).converged
    assert torch.backends.cudnn.allow_tf32


if __name__ == "__main__":
    torch.set_num_threads(1)
    for history in HISTORIES:
        assert in_a_fork(history, responses_after_calls) == in_a_fork(history, responses), history
