"""A table's model at the command's defaults."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_nemo import certify
from torch_nemo.training import SampleModel, load_model

RNG = np.random.default_rng


def write(name="t.csv", header=True, **columns):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([list(columns)] * header + list(zip(*columns.values(), strict=True)))


def fit(run, *flags):
    return run("fit", "--data.root=t.csv", "--data.target=y", "--trainer.max_epochs=4", *flags)


def test_a_useless_column_of_words_does_no_harm(run):
    a, words = RNG(0).normal(size=1000), [f"w{k}" for k in RNG(1).integers(200, size=1000)]
    write(a=a, words=words, y=3 * a + 0.1 * RNG(2).normal(size=1000))
    assert fit(run).summary["test_rmse"] < 0.125


def test_the_linear_start_is_kept_when_training_only_does_harm(run):
    a = RNG(0).normal(size=200)
    write(a=a, y=3 * a + 1000)
    result = fit(run, "--model.lr=3")
    assert result.summary["best_epoch"] == 0 and result.summary["test_rmse"] < 0.01
    assert run("test", "--ckpt_path=last").summary == result.summary
    assert "best_epoch" not in fit(run, "--model.monitor=last").summary


def test_what_no_linear_model_can_learn_is_learned(run):
    a, b = RNG(0).normal(size=(2, 800))
    write(a=a, b=b, y=np.where(a * b > 0, "same", "other"))
    assert fit(run).summary["test_accuracy"] > 0.9


def test_a_date_brings_its_cycles(run):
    days = RNG(0).integers(18_000, 19_000, 1000)
    write(day=days.astype("datetime64[D]"), y=3.0 * ((days + 3) % 7 > 4) + np.sin(2 * np.pi * days / 365.25))
    assert fit(run).summary["test_rmse"] < 0.05


def test_half_precision_keeps_the_digits_of_the_data(run):
    year = 2000 + RNG(0).uniform(-3, 3, 400)
    write(year=year, y=year > 2000.5)
    assert fit(run, "--trainer.precision=bf16-true").summary["test_accuracy"] > 0.95
    write(year=year, y=100_000 + 100 * (year - 2000))
    result = fit(run, "--trainer.precision=bf16-true")
    assert result.summary["test_rmse"] < 5
    assert load_model(result.checkpoint)(torch.tensor([[2001.0]])).item() == pytest.approx(100_100, abs=5)


def test_an_id_is_carried_through_and_strange_inputs_are_named(run, predict, monkeypatch):
    a = RNG(0).uniform(size=60)
    write(a=a, key=[f"00{k}" for k in range(60)], y=a > 0.5)
    fit(run, "--data.id=key")
    write("new.csv", key=["0999", "x"], a=[0.1, 70])
    reads, load = [], torch.load
    monkeypatch.setattr(torch, "load", lambda *args, **options: reads.append(1) or load(*args, **options))
    with pytest.warns(UserWarning, match="line 3, column 'a': '70' is far outside the range"):
        rows = predict("new.csv")
    assert [list(row.values())[:2] for row in rows] == [["0999", "False"], ["x", "True"]] and len(reads) == 1


def test_a_table_with_no_header_is_predicted_with_or_without_its_target(run, predict):
    a, b = RNG(0).normal(size=(2, 60))
    write(header=False, a=a, y=a - 2 * b, b=b)
    fit(run, "--data.header=false", "--data.target=2")
    write("new.csv", header=False, a=a, b=b)
    assert predict("new.csv") == predict("t.csv")
    assert [float(row["prediction"]) for row in predict("new.csv")] == pytest.approx(a - 2 * b, abs=0.05)


def test_a_data_error_is_our_sentence_alone(refusal):
    path = Path("nothere.csv").absolute()
    line = refusal("fit", "--data.root=nothere.csv", "--data.target=y")
    assert line == f"torch-nemo: error: there is no CSV file at {path}"


@pytest.mark.parametrize("method", ["interval", "linear"])
def test_the_bounds_of_a_linear_path_hold_and_close_in(method):
    layers = [{"type": "dense", "width": 6, "tol": 1e-7}]
    network = SampleModel([3], 2, [0.0], [2.0], layers, linear_path=True).network.double()
    centre, noise = torch.randn(1, 3).double(), 2 * torch.rand(2000, 3).double() - 1
    for radius in (1, 1e-4):
        low, high = certify.output_bounds(network, centre - radius, centre + radius, method)
        change = (outputs := network(centre + radius * noise)) - network(centre)
        assert ((low <= outputs) & (outputs <= high)).all() and (high - low).max() < 5 * radius
        for kind in ("per_unit", "published"):
            assert change.abs().max() <= radius * certify.lipschitz_bound(network, [3], kind)
