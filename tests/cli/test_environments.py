"""The command with little memory, and with outputs that are not UTF-8."""

import gzip
import io
import os
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import yaml

from torch_nemo.cli import main
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training.readers.formats import read_idx

ROOT = Path(__file__).parents[2]


def test_false_idx_header_takes_no_memory():
    header = bytes([0, 0, 8, 3]) + struct.pack(">3I", 12_000_000, 28, 28)
    path = Path("images.gz")
    path.write_bytes(gzip.compress(header + bytes(10_000_000), compresslevel=0))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"images\.gz is damaged.*9,408,000,000 bytes"):
            read_idx(path, 3)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100_000_000


def fail_on_a_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has")


@pytest.mark.parametrize(
    ("allocate", "detail"),
    [
        (lambda: torch.empty(2**60, dtype=torch.uint8), f"{2**60} bytes"),
        (lambda: np.empty(2**60, np.uint8), "1.00 EiB"),
        (lambda: bytearray(2**60), "memory. Use a smaller"),
        (fail_on_a_gpu, "2.00 GiB"),
    ],
    ids=["torch", "numpy", "python", "gpu"],
)
def test_out_of_memory_is_one_line(refusal, tiny, monkeypatch, allocate, detail):
    monkeypatch.setattr("torch_nemo.training.SampleModel.training_step", lambda *args: allocate())
    line = refusal("fit", *tiny)
    assert line.startswith("torch-nemo: error: out of memory")
    assert detail in line


def test_a_checkpoint_too_large_for_memory_is_not_called_damaged(refusal, monkeypatch):
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: torch.empty(2**58))
    assert "out of memory" in refusal("test", "--ckpt_path", ROOT / "tests/formats/1/last.ckpt")


def test_a_bug_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("torch_nemo.cli.commands.train.fit", lambda args: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="size"):
        main(["fit"])


def output(encoding, function, *args):
    """The bytes that a successful call prints to a stream of this encoding."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with mock.patch.object(sys, "stdout", stream):
        try:
            status = function(*args)
        except SystemExit as stop:
            status = stop.code
    assert not status
    assert stream.errors == "strict"
    return stream.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_commands_print_in_any_encoding(run, tiny, encoding):
    checkpoint = run("fit", *tiny, "--trainer.max_epochs=1").checkpoint
    flags = [f"--ckpt_path={checkpoint}", "--attack_steps=1", "--out=figures"]
    assert b"| epsilon, on 33 samples |" in output(encoding, main, ["certify", *flags])
    assert Path("figures/certify.json").is_file()
    assert b"linf" in output(encoding, main, ["fit", "--help"])
    config = output(encoding, main, ["fit", "--data.root=données/ε", "--print_config"])
    assert yaml.safe_load(config.decode("utf-8"))["data"]["root"] == "données/ε"


@pytest.mark.parametrize(
    ("encoding", "title"), [("utf-8", "ε é"), ("cp1252", "epsilon é"), ("ascii", r"epsilon \xe9")]
)
def test_tables_stay_aligned(encoding, title):
    lines = output(encoding, print_table, ["ε é"], [[1]]).decode(encoding).splitlines()
    assert lines[:3] == [f"| {title} |", f"| {'-' * len(title)} |", f"| {'1'.ljust(len(title))} |"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, file names do not follow the locale")
def test_accented_study_in_an_ascii_locale():
    study = yaml.safe_load((ROOT / "torch_nemo/studies/paper.yaml").read_text(encoding="utf-8"))
    study |= {"name": "étude", "caption": "résidu ε", "methods": study["methods"][:1]}
    Path("étude.yaml").write_text(yaml.safe_dump(study, allow_unicode=True), encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "torch_nemo", "convergence", "--config=étude.yaml", "--out=été"]
    result = subprocess.run(command, env=os.environ | locale, capture_output=True)
    assert result.returncode == 0, result.stderr
    assert "Wrote été/étude.png".encode() in result.stdout
    assert Path("été/étude.csv").is_file()
