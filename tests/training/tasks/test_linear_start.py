"""The linear model that a series network starts as, on systems that SciPy simulates."""

import numpy as np
import pytest
import yaml
from scipy.linalg import expm
from scipy.signal import lfilter

from torch_nemo.training.tasks.series.linear import modes

FIT = ["fit", "--data.name=series", "--data.root=log.csv", "--data.target=y"]
ONE_STEP = "--trainer.max_steps=1"
RINGING = [1, -1.6, 0.9]


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("torch_nemo.training.tasks.series.model.draw_simulation", lambda *args: None)


def write(**columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt("log.csv", table, delimiter=",", header=",".join(columns), comments="")


def test_output_error_finds_the_poles_that_noise_hides_from_arx():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3000, 1))
    y = lfilter([0, 0.3], RINGING, u[:, 0]) + 0.5 * rng.normal(size=3000)
    stretches, truth = [modes.Stretch(u, y, np.ones(3000))], np.log(np.roots(RINGING)[0])
    start = modes.arx_rates(stretches, 2)
    assert abs(start - truth) > 0.1 and abs(modes.refined(stretches, start, modes.Prior(0.1)) - truth) < 0.005


@pytest.mark.parametrize(
    ("numerators", "denominator"),
    [
        pytest.param([[0.2, 0.3], [0, -0.2, 0.4]], RINGING, id="two inputs that ring in other phases"),
        pytest.param([[0] * 9 + [0.3]], [1, -0.8], id="a delay"),
        pytest.param([[0.5]], [1, 0.9], id="a pole that alternates"),
        pytest.param([[0.05]], [1, -0.995], id="a slow pole"),
    ],
)
def test_the_network_starts_as_the_system(run, predict, numerators, denominator):
    rng = np.random.default_rng(0)
    inputs = {f"u{k}": rng.normal(size=700) for k in range(len(numerators))}
    y = 50 + sum(lfilter(b, denominator, u) for b, u in zip(numerators, inputs.values(), strict=True))
    write(**inputs, y=y + 0.01 * rng.normal(size=700))
    trained = run(*FIT, "--trainer.max_epochs=1", "--data.steps_per_epoch=3")
    summary = trained.summary
    assert summary["best_epoch"] == 0 and summary["test_rmse"] < 0.016
    assert summary["test_linear_rmse"] == pytest.approx(summary["test_rmse"], rel=1e-3)
    assert f"of the linear model alone: {summary['test_linear_rmse']:.6g}" in trained.out
    assert np.abs([float(row["y"]) for row in predict("log.csv")] - y)[50:].max() < 0.05


def test_an_integrator_is_followed_closely(run):
    u = np.random.default_rng(0).normal(size=1000)
    write(u=u, y=u.cumsum())
    assert run(*FIT, ONE_STEP).summary["test_rmse"] < 0.005 * u.cumsum().std()


def test_uneven_steps_gaps_and_a_second_target(run):
    rng = np.random.default_rng(0)
    dt, u, states = rng.uniform(0.5, 2, 600), rng.normal(size=60).repeat(10), [np.zeros(2)]
    A = np.array([[-0.05, 0.0], [0.2, -0.2]])
    for step, value in zip(dt, u, strict=True):
        states.append(value + expm(A * step) @ (states[-1] - value))
    y, z = np.array(states[1:]).T
    write(t=dt.cumsum(), u=u, y=y, z=np.where(rng.random(600) < 0.5, np.nan, 100 * z))
    summary = run(*FIT, "--data.target=y,z", ONE_STEP).summary
    assert summary["test_linear_rmse_1"] < 0.003 and summary["test_linear_rmse_2"] < 0.3


def test_training_is_kept_where_it_beats_the_linear_model_and_resumes(run):
    u = np.random.default_rng(0).normal(size=1200)
    x = lfilter([0.3], [1, -0.8], u)
    write(u=u, y=x + 0.5 * x**2)
    first = run(*FIT, "--trainer.max_epochs=2", "--data.window=100").summary
    assert first["best_epoch"] > 0 and first["test_rmse"] < 0.3 * first["test_linear_rmse"]
    resumed = run("fit", "--ckpt_path=last", "--trainer.max_epochs=3").summary
    assert resumed["test_linear_rmse"] == first["test_linear_rmse"]
    assert resumed["val_rmse"] <= first["val_rmse"]


def test_the_order_can_be_limited_and_the_layers_suit_the_record(run):
    u = np.random.default_rng(0).normal(size=300)
    write(u=u, y=lfilter([0.3], RINGING, u))
    found = run(*FIT, ONE_STEP)
    model = yaml.safe_load((found.folder / "config.yaml").read_text())["model"]
    assert model["linear_order"] == 2 and found.summary["parameters"] < 300
    assert run(*FIT, ONE_STEP, "--model.linear_order=1").summary["test_linear_rmse"] > 0.3
    assert "test_linear_rmse" not in run(*FIT, ONE_STEP, "--model.linear_order=0").summary
    adds_input = "--model.layers=[{type: rnn, width: 1}, {type: residual}]"
    assert run(*FIT, ONE_STEP, adds_input, "--data.val_share=0").summary["test_linear_rmse"] < 0.01


@pytest.mark.parametrize(("rows", "features", "is_flat"), [(16, 1, False), (60, 40, False), (99, 1, True)])
def test_a_record_that_says_little_still_trains(run, rows, features, is_flat):
    u = np.random.default_rng(0).normal(size=(features, rows))
    write(**{f"u{k}": column for k, column in enumerate(u)}, y=np.ones(rows) if is_flat else u[0])
    assert run(*FIT, ONE_STEP).summary["test_rmse"] < 2
