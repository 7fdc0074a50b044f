"""The series task, on systems whose true outputs are known."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from lightning.pytorch import Trainer

from torch_nemo.cli import main
from torch_nemo.training import load_model
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.soap import Soap
from torch_nemo.training.tasks.series.data import SeriesData
from torch_nemo.training.tasks.series.model import SeriesModel
from torch_nemo.training.tasks.series.windows import Windows

SERIES = ["fit", "--data.name=series", "--data.root=log.csv"]
QUICK = ["--trainer.max_epochs=2", "--data.steps_per_epoch=3", "--data.window=30"]
SMALL = ["--model.layers=[{type: rnn, width: 4, activation: identity}]", "--trainer.max_epochs=2"]


@pytest.fixture(autouse=True)
def no_picture(monkeypatch, request):
    if "draws" not in request.node.name:
        monkeypatch.setattr("torch_nemo.training.tasks.series.model.draw_simulation", lambda *args: None)


def write(name, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def room(rng, rows, start, tau=40.0, steps=None):
    """The times, the heating and the temperature of a room. Each input holds until the next row."""
    steps = np.ones(rows) if steps is None else steps
    heat, temperatures = np.repeat(rng.uniform(0, 10, rows), 25)[:rows], [start]
    for power, dt in zip(heat, steps[1:], strict=False):
        temperatures.append(15 + power + (temperatures[-1] - 15 - power) * np.exp(-dt / tau))
    return steps.cumsum(), heat, np.array(temperatures)


def test_the_layers_alone_learn_a_ringing_system_and_a_run_draws_it(run):
    u, y = np.random.default_rng(0).normal(size=2000), np.zeros(2000)
    for k in range(2, 2000):
        y[k] = 1.9 * np.cos(0.5) * y[k - 1] - 0.9025 * y[k - 2] + u[k - 1]
    write("log.csv", u=u, y=y)
    trained = run(*SERIES, "--data.target=y", "--trainer.max_epochs=1", "--model.linear_order=0")
    assert trained.summary["test_rmse"] < 0.1 * y.std()
    assert "1,400 training, 300 validation, 300 test rows" in trained.out
    assert (trained.folder / "simulation.png").read_bytes().startswith(b"\x89PNG")


def test_recordings_with_uneven_timestamps_are_simulated_from_their_first_outputs(run, predict, capsys):
    rng = np.random.default_rng(0)
    logs = [room(rng, 100, rng.uniform(10, 30), steps=rng.integers(1, 6, 100)) for _ in range(21)]

    def save(name, logs, given):
        """The recordings' rows are interleaved."""
        times, heat, measured = (np.stack(part, 1).ravel() for part in zip(*logs, strict=True))
        shown = [value if row < given * len(logs) else "" for row, value in enumerate(measured)]
        when = np.datetime64("2024-01-31T23:00") + times.astype("timedelta64[m]")
        write(name, room=np.tile([f"r{k}" for k in range(len(logs))], 100), when=when, heat=heat, temp=shown)
        return measured

    save("log.csv", logs[:19], 100)
    trained = run(*SERIES, "--data.target=temp", "--data.time=when", "--data.group=room", *SMALL)
    assert "uneven steps of about 180 s" in trained.out and "1,300 training, 300 validation" in trained.out
    assert trained.summary["test_rmse"] < 0.05 and run("test", "--ckpt_path=last").summary == trained.summary
    errors = {}
    for given in (0, 1, 10):
        truth, rows = save("new.csv", logs[19:], given), predict("new.csv")
        errors[given] = np.abs([float(row["temp"]) for row in rows] - truth).max()
    assert list(rows[1]) == ["room", "when", "temp"] and rows[1]["room"] == "r1"
    assert max(errors[1], errors[10]) < 0.5 < errors[0]

    assert main(["certify", "--ckpt_path=last", "--epsilon=0.5"]) == 0
    (bound,) = json.loads(Path("runs/run_2").parent.joinpath("certify.json").read_text())["noise"]
    assert bound["bounds"]["temp"] >= 0.45  # The room's own gain is 1.
    assert "uneven, so only the loose bound" in capsys.readouterr().out
    if torch.__version__ >= "2.11":
        assert main(["export", "--ckpt_path=last", "--out=model.onnx"]) == 0
        session, u, dt = onnxruntime.InferenceSession("model.onnx"), torch.rand(7, 1, 2), torch.rand(7, 1)
        start = torch.tensor(json.loads(session.get_modelmeta().custom_metadata_map["start"]))[None, None]
        found = session.run(["output"], {"input": u.numpy(), "state": start.numpy(), "dt": dt.numpy()})[0]
        torch.testing.assert_close(torch.from_numpy(found), load_model("runs/last.ckpt")(u, start, dt)[0])


def test_later_outputs_never_reach_a_prediction_and_gaps_are_skipped(run, predict):
    _, heat, temperature = room(np.random.default_rng(0), 600, 20)
    sparse = [1000 * value if row % 3 == 0 else "" for row, value in enumerate(temperature)]
    write("log.csv", heat=heat, a=temperature, b=sparse)
    summary = run(*SERIES, "--data.target=a,b", *SMALL).summary
    assert summary["test_rmse_1"] < 0.05 and summary["test_rmse_2"] < 50
    assert summary["test_rmse_a"] == summary["test_rmse_1"] < summary["test_rmse"] < summary["test_rmse_b"]
    write("new.csv", heat=heat, a=np.where(np.arange(600) < 50, temperature, 0), b=sparse[:50] + [""] * 550)
    assert predict("new.csv") == predict("log.csv")
    write("new.csv", heat=heat)
    assert float(predict("new.csv")[0]["a"]) == pytest.approx(20, abs=0.5)


def test_stages_follow_each_other_in_time_or_take_the_named_rows_and_columns():
    rows = np.arange(100)
    write(
        "log.csv", t=rows / 10, u=["" if row == 5 else row % 7 for row in rows], y=rows, v=-rows, z=2 * rows
    )
    with pytest.warns(UserWarning, match="line 7, column 'u': the value is missing, so the one before"):
        data = SeriesData(root="log.csv", target="y", inputs="u")
        assert [part.targets[[0, -1], 0].tolist() for (part,) in data.stages.values()] == [
            [0, 69],
            [70, 84],
            [85, 99],
        ]
    assert data.stages["train"][0].inputs[4:7, 0].tolist() == [4, 4, 6] and data.schema.time.name == "t"
    named = SeriesData(
        root="log.csv", target="y", inputs="v", rows="10:60", test_rows="90:", test_columns="y=z"
    )
    assert named.stages["val"][0].rows[-1] == 49 and named.stages["test"][0].targets[0] == 180


@pytest.mark.parametrize(
    ("times", "flags", "line"),
    [
        (
            [0, 1, 2, 1.5],
            [],
            "FILE, line 5, column 't': time runs backwards, from '2' to '1.5'. Sort the rows by time; "
            "if the file holds several recordings, name the column that tells them apart with --data.group",
        ),
        (
            [0, "", 2, 3],
            [],
            "FILE, line 3, column 't': the time is missing. Correct the cell, or remove the row",
        ),
        (
            [0, 1, 2, 3],
            ["--data.ignore=u"],
            "FILE has no column of inputs, and a series is simulated from its inputs alone",
        ),
        (
            [0, 1, 2, 3],
            ["--data.rows=2:9"],
            "data.rows must be a range such as 100:5000, within the 4 rows of FILE; got '2:9'",
        ),
        (
            [0, 1, 2, 3],
            [],
            "FILE has too few rows with a target: training needs 10, and the last rows, which test, "
            "need some too",
        ),
    ],
)
def test_a_bad_file_is_named(refusal, times, flags, line):
    write("log.csv", t=times, u=[1, 2, 4, 1], y=[1.5, 2, 3, 1])
    found = refusal(*SERIES, "--data.target=y", "--data.time=t", *flags)
    assert found == "torch-nemo: error: " + line.replace("FILE", str(Path("log.csv").resolve()))


@pytest.fixture
def log():
    _, heat, temperature = room(np.random.default_rng(0), 300, 20)
    write("log.csv", heat=heat, temp=temperature)
    return [*SERIES, "--data.target=temp", *QUICK]


def test_two_processes_match_one(log, run, in_two_processes):
    flags = [*log, "--trainer.precision=64-true", "--model.monitor=last", *SMALL]
    two, one = in_two_processes(*flags, "--data.batch_size=2"), run(*flags, "--data.batch_size=4")
    weights = (load_model(path).state_dict() for path in (one.checkpoint, "runs/last.ckpt"))
    torch.testing.assert_close(*weights, atol=1e-5, rtol=0)
    assert two["test_rmse"] == pytest.approx(one.summary["test_rmse"], rel=1e-3)


@pytest.mark.parametrize("precision", ["32-true", "bf16-true", "bf16-mixed"])
def test_a_run_resumes_in_any_precision(log, run, precision):
    first = run(*log, f"--trainer.precision={precision}")
    before = (first.folder / "metrics.csv").read_text().splitlines()
    resumed = run("fit", "--ckpt_path=last", "--trainer.max_epochs=3")
    *kept, added = (resumed.folder / "metrics.csv").read_text().splitlines()
    row = dict(zip(before[0].split(","), map(float, added.split(",")), strict=True))
    assert kept == before and row["epoch"] == 3 and row["val_rmse"] < 0.1


def test_layers_that_cannot_make_a_stack_are_named(log, refusal):
    assert "needs an rnn entry" in refusal(*log, "--model.layers=[{type: linear, width: 2}]")
    overlapping = (
        "[{type: rnn, width: 1}, {type: rnn, width: 1}, {type: residual, span: 2}, {type: residual, span: 2}]"
    )
    assert "starts inside an earlier one" in refusal(*log, f"--model.layers={overlapping}")


def test_soap_solves_a_badly_conditioned_problem_that_adam_cannot():
    inputs = torch.randn(4000, 6) * torch.logspace(-2, 0, 6) @ torch.linalg.qr(torch.randn(6, 6)).Q
    truth, errors = torch.randn(3, 6), []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(3, 6, requires_grad=True)
        optimizer = kind([weight], 0.1)
        for step, batch in enumerate(inputs.split(10)):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
            optimizer.zero_grad()
            (batch @ (weight - truth).T).square().mean().sqrt().backward()
            optimizer.step()
        errors.append((weight - truth).abs().max())
    assert errors[0] < 0.02 and errors[1] > 3 * errors[0]


@pytest.mark.parametrize("seed", range(4))
def test_soap_leaves_the_weights_of_unused_inputs_alone(seed):
    torch.manual_seed(seed)
    used = torch.randperm(149)[:12]
    layer = torch.nn.Linear(149, 24)
    before, optimizer = layer.weight.detach().clone(), Soap(layer.parameters(), 0.03)
    for _ in range(130):
        inputs = torch.eye(149)[used[torch.randint(12, (8,))]]
        optimizer.zero_grad()
        (layer(inputs) - 1).square().mean().backward()
        optimizer.step()
    moved = (layer.weight != before).any(0).nonzero().flatten()
    assert set(moved.tolist()) == set(used.tolist()) and (layer(inputs) - 1).abs().max() < 0.2


def test_soap_starts_with_adams_step():
    weights = [torch.zeros(3, 2, requires_grad=True) for _ in range(2)]
    for weight, kind in zip(weights, [Soap, partial(torch.optim.Adam, betas=(0.95, 0.99))], strict=True):
        optimizer = kind([weight], 0.1)
        for step in range(5):
            weight.grad = torch.arange(1.0, 7).view(3, 2) - step / 3
            optimizer.step()
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_the_loss_of_many_targets_is_whole_in_float16():
    model = SeriesModel(1, 24, [0], [1], TargetScale([0.0] * 24, [1.0] * 24).packed(), 30, [0.0] * 24)
    model.trainer = Trainer(logger=False, accelerator="cpu")
    batch = Windows(torch.randn(500, 8, 1), 3 * torch.randn(500, 8, 24), None, torch.full((8,), 500))
    exact = model.training_step(batch, 0)
    with torch.autocast("cpu", torch.float16):
        assert model.training_step(batch, 0).item() == pytest.approx(exact.item(), rel=1e-2)


def test_odd_names_of_targets_come_back_whole_and_a_run_draws_dates(run, refusal, predict):
    _, heat, temperatures = room(np.random.default_rng(0), 200, 15.0)
    days = np.datetime64("2024-01-01") + np.arange(200)
    rows = [f"{day};{u};{y};{-y}" for day, u, y in zip(days, heat, temperatures, strict=True)]
    Path("log.csv").write_text("\n".join(["day;heat;Température, °C;=1+1", *rows]), encoding="utf-8")
    assert """needs double quotes: '"Température, °C"'""" in refusal(*SERIES, "--data.target=Température, °C")
    run(*SERIES, *QUICK, '--data.target="Température, °C",=1+1')
    assert list(predict("log.csv")[0]) == ["day", "Température, °C", "'=1+1"]
