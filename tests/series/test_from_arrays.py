"""`torch_nemo.series`, against the command."""

import json
import os
import random
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_nemo import series
from torch_nemo.cli import main
from torch_nemo.training.tasks.series.model import SeriesModel

QUICK = ("--trainer.max_epochs=2", "--data.steps_per_epoch=2")


@pytest.fixture(autouse=True, scope="module")
def quick():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series.system, "_FLAGS", (*series.system._FLAGS, *QUICK))
        patch.setattr("torch_nemo.training.tasks.series.model.draw_simulation", lambda *args: None)
        yield


def room(rows, seed=0):
    """Two inputs, and the output of a lag."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=(rows, 2)), np.zeros(rows)
    for k in range(1, rows):
        y[k] = 0.8 * y[k - 1] + u[k, 0] - 0.5 * u[k, 1]
    return u, y + 0.01 * rng.normal(size=rows)


def write(name, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def column(rows, name):
    return np.array([[float(row[name])] for row in rows])


@pytest.fixture(scope="module")
def system(quick):
    u, y = room(170)
    return series.fit({"heat": u[:, 0], "wind, gusts": u[:, 1]}, {"temp": y})


def test_fit_trains_the_model_of_the_command_on_all_rows(run, predict):
    u, y = room(200)
    y[60:70] = np.nan
    write("log.csv", a=u[:, 0], b=u[:, 1], y=y)
    flags = ["--data.name=series", "--data.root=log.csv", "--data.target=y", "--data.test_root=log.csv"]
    run("fit", *flags, "--seed_everything=3", *QUICK)
    expected = column(predict("log.csv"), "y")
    np.testing.assert_allclose(series.load("runs").simulate(u, y), expected, rtol=1e-7)
    np.testing.assert_allclose(series.fit(u, y, seed=3).simulate(u, y), expected, atol=1e-5)


def test_fit_leaves_the_caller_alone(capsys):
    u, y = room(60)
    torch.manual_seed(5)

    def surroundings():
        states = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return states, dict(os.environ), signal.getsignal(signal.SIGTERM), os.listdir()

    before = surroundings()
    with torch.inference_mode():
        series.fit(torch.tensor(u), list(y)).simulate(u)
    assert surroundings() == before and capsys.readouterr() == ("", "")


def test_ctrl_c_does_not_end_the_process(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(SeriesModel, "on_train_batch_start", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        series.fit(*room(60))
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_saved_system_serves_the_commands(system, predict, capsys, monkeypatch):
    u, y = room(80, seed=1)
    Path("runs").mkdir()
    system.save("runs/last.ckpt")
    write("new.csv", **{'"wind, gusts"': u[:, 1]}, heat=u[:, 0], temp=[*y[:5], *[""] * 75])
    simulated = system.simulate({"other": y, "wind, gusts": u[:, 1], "heat": u[:, 0]}, y[:5])
    np.testing.assert_allclose(simulated, column(predict("new.csv"), "temp"), rtol=1e-7)
    assert (series.load("last").simulate(u, y[:5]) == simulated).all()
    assert main(["certify", "--ckpt_path=last", "--epsilon=0.1"]) == 0
    assert "holds for even steps" in capsys.readouterr().out
    (found,) = json.loads(Path("runs/certify.json").read_text())["noise"]
    assert system.noise_bound(0.1) == found["bounds"]["temp"] == system.noise_bound([0.1, 0.1])
    moved = system.simulate(u + np.array([0.1, 0])) - system.simulate(u)
    assert (
        np.abs(moved).max() <= system.noise_bound({"wind, gusts": 0, "heat": 0.1}) < system.noise_bound(0.1)
    )
    monkeypatch.setattr("torch_nemo.deploy.export_onnx", lambda *args, **options: None)  # It is slow.
    assert main(["export", "--ckpt_path=last"]) == 0


def test_recordings_with_dates_and_inputs_of_every_kind(predict):
    rng = np.random.default_rng(0)
    us, ys, times = [], [], []
    for seed, rows in enumerate((70, 50)):
        u, y = room(rows, seed)
        kinds = {"on": u[:, 1] > 0, "mode": rng.choice(["a", "b"], rows), "id": np.arange(rows) + 70 * seed}
        us.append({"time": u[:, 0], **kinds})
        ys.append(np.c_[y, -y])
        times.append(np.datetime64("2024-03-01", "ns") + rng.integers(1, 4, rows).cumsum().astype("m8[m]"))
    system = series.fit(us, ys, times)
    assert repr(system) == "System(inputs=['time', 'on', 'mode', 'id'], targets=['y0', 'y1'])"
    Path("runs").mkdir()
    system.save("runs/last.ckpt")
    write("new.csv", **us[1], time_=times[1])
    together = system.simulate(us, [ys[0][:3], None], times)
    assert [part.shape for part in together] == [(70, 2), (50, 2)]
    np.testing.assert_allclose(together[1][:, 1:], column(predict("new.csv"), "y1"), atol=1e-4)
    assert not np.allclose(system.simulate(us[1]), together[1], atol=1e-3)


def test_numbers_far_from_zero_keep_their_digits():
    u, y = room(170)
    when = np.datetime64("2024-01-01") + np.arange(170) * np.timedelta64(50, "ns")
    near = series.fit(u, y).simulate(u, y[:9])
    far = series.fit(u + 1e9, y + 1e9, when).simulate(u + 1e9, y[:9] + 1e9, when)
    np.testing.assert_allclose(far - 1e9, near, atol=0.05)


def test_a_runs_time_may_come_in_its_own_columns_or_as_dates(run, predict):
    u, y = room(120)
    hours = np.random.default_rng(0).integers(1, 3, 120).cumsum()
    when = np.datetime64("2024-01-01T00") + hours.astype("m8[h]")
    log = {"date": when.astype("M8[D]"), "hour": hours % 24, "heat": u[:, 0]}
    write("log.csv", **log, temp=y)
    run("fit", "--data.name=series", "--data.root=log.csv", "--data.target=temp", *QUICK)
    system, expected = series.load("runs"), column(predict("log.csv"), "temp")
    np.testing.assert_allclose(system.simulate(log, y), expected, rtol=1e-7)
    np.testing.assert_allclose(system.simulate(u[:, 0], y, when), expected, rtol=1e-7)
    with pytest.raises(ValueError, match="time must hold dates"):
        system.simulate(u[:, 0], y, 10_000 + hours)


def test_frames_are_matched_by_name_and_their_index_is_the_time():
    pd = pytest.importorskip("pandas")
    u, y = room(90)
    when = pd.date_range("2024-03-30", periods=100, freq="h", tz="Europe/Paris", name="when")
    log = pd.DataFrame({"heat": u[:, 0], "temp": y}, when.delete(range(40, 50)))
    log["gear"] = pd.Categorical([1, 2, None] * 30)
    log["open"] = pd.array(u[:, 1] > 0, "boolean")
    log["count"] = pd.array(np.arange(90) % 7, "Int64")
    log["temp"] = log["temp"].astype("Float64").mask(log["count"] == 3)
    system = series.fit(log.drop(columns="temp"), log["temp"])
    assert system._schema.time.fill == 3600 and system._schema.columns[1].categories == ["1", "2"]
    expected = system.simulate(log, log["temp"].iloc[:4])
    assert (system.simulate(log.reset_index().iloc[:, ::-1], log[:4]) == expected).all()
    assert (system.simulate(log.reset_index(drop=True), log[:4], time=log.index) == expected).all()
    with pytest.raises(ValueError, match="index of y has other times"):
        system.simulate(log, log["temp"].iloc[1:4])


U, Y = room(30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((U, Y[:-1]), "u has 30 rows, but y has 29"),
        ((U, Y, Y[:5]), "time must have one entry for each of the 30 rows"),
        ((U, Y, np.r_[np.arange(29), 3]), "row 29, column 'time': time runs backwards"),
        (([U, U], Y), "u is a list of 2 recordings, so y must be"),
        (([U, U[:, 0]], [Y, Y]), r"u\[1\] has \['u0'\]"),
        ((U[None], Y), r"u must have the shape \(rows,\) or \(rows, columns\)"),
        ((U[:5], Y[:5]), "y has too few measured rows"),
        ((U, np.full(30, np.nan)), "'y0' has no values"),
        ((np.r_[Y[1:], np.inf], Y), "row 29, column 'u0': 'inf' is not a finite"),
        (({"T": Y}, {"t": Y}), "'T' and 't' do not; rename one"),
        ((U, ["warm"] * 30), "y must hold numbers"),
        ((U * 1j, Y), "is complex"),
        ((U, None), "fit needs y"),
        ((U, Y, None, -1), "seed must be"),
    ],
)
def test_fit_names_what_is_wrong(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        series.fit(*arguments)


def test_a_system_names_what_is_wrong(system):
    for arguments, message in [
        ((Y,), "u has 1 column, but needs 2: 'heat', 'wind, gusts'"),
        (({"heat": Y, "wind": Y},), "u has no column 'wind, gusts'"),
        ((U, U), "y has 2 columns, but needs 1"),
        ((U[:5], Y), "u has 5 rows, but y has 30"),
        ((U[:0],), "u has no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            system.simulate(*arguments)
    with pytest.warns(UserWarning, match="uneven, but the system was fitted with none"):
        system.simulate(U, time=np.arange(30) ** 2)
    for epsilon in (-1, [1, 2, 3], np.nan, "1"):
        with pytest.raises(ValueError, match="epsilon must be"):
            system.noise_bound(epsilon)
    with pytest.raises(ValueError, match="load_model"):
        series.load(Path(__file__).parents[1] / "formats/1/last.ckpt")
