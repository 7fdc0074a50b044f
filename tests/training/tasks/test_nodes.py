"""Training on graphs from the command line."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.training import GraphData, NodeModel, load_model
from torch_nemo.training.objectives import Classification
from torch_nemo.training.tasks import nodes, samples, task_for_options

BLOCK = (
    "--model.layers=[{type: linear, width: 8}, {type: layer_norm},"
    " {type: graph, width: 8, aggr: [mean, max]}, {type: dropout, p: 0.2}, {type: residual, span: 3}]"
)


@pytest.fixture
def rings(graph_arrays):
    np.savez("rings.npz", **graph_arrays)
    short = ["--trainer.max_epochs=6", "--data.steps_per_epoch=3", "--trainer.accelerator=cpu"]
    return ["--data.name=graph", "--data.root=rings.npz", "--model.lr=0.2", BLOCK, *short]


def column(result, name):
    with (result.folder / "metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def test_chains_are_learned_at_the_defaults(run):
    assert run("fit", "--data.name=chains", "--data.length=30").summary["test_accuracy"] == 1


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_the_best_epoch_is_tested_saved_and_loaded(run, rings, precision):
    fitted = run("fit", *rings, "--model.monitor=loss", "--trainer.precision", precision)
    best = int(np.argmin(column(fitted, "val_loss")))
    assert fitted.summary["best_epoch"] == best + 1 < 6
    assert fitted.summary["val_auc"] == column(fitted, "val_auc")[best]
    assert run("test", "--ckpt_path=last").summary == fitted.summary
    assert run("fit", "--ckpt_path", fitted.folder).summary == fitted.summary  # with no epoch left
    model = load_model(fitted.checkpoint)
    dtype = next(model.parameters()).dtype
    assert dtype == (torch.float64 if precision == "64-true" else torch.float32)
    for stage, loss in (("val", min(column(fitted, "val_loss"))), ("test", fitted.summary["test_loss"])):
        x, edge_index, labels, mask, *_ = GraphData("graph", "rings.npz").graphs[stage]
        found = Classification().score(model(x.to(dtype), edge_index)[mask], labels[mask])
        assert found["loss"] == pytest.approx(loss, rel=1e-4)


class Crash(Callback):
    armed = False

    def on_train_epoch_start(self, trainer, pl_module):
        if Crash.armed and trainer.current_epoch == 4:
            raise OSError("the power failed")


def test_a_resumed_run_is_the_unbroken_one(run, refusal, rings, monkeypatch):
    whole = run("fit", *rings, "--model.monitor=loss")
    monkeypatch.setattr(Crash, "armed", True)
    refusal("fit", *rings, "--model.monitor=loss", f"--trainer.callbacks={__name__}.Crash")
    resumed = run("fit", "--ckpt_path=last")
    assert resumed.folder != whole.folder and resumed.summary["best_epoch"] <= 4
    assert column(resumed, "val_loss") == column(whole, "val_loss")
    assert resumed.summary["test_loss"] == whole.summary["test_loss"]


def test_resuming_on_other_data_forgets_the_best_epoch_and_the_equilibria(run):
    run("fit", "--data.name=chains", "--data.length=3", "--trainer.max_epochs=2")
    assert (
        run("fit", "--ckpt_path=last", "--data.length=9", "--trainer.max_epochs=3").summary["best_epoch"] == 3
    )


def test_warm_starts_save_steps_and_change_little(run, rings):
    flags = [*rings, "--model.layers=[{type: graph, width: 8}]", "--model.lr=1e-4", "--model.monitor=last"]
    warm, cold = (run("fit", *flags, f"--model.warm_start={value}") for value in ("true", "false"))
    assert sum(column(warm, "forward_iterations")) < 0.8 * sum(column(cold, "forward_iterations"))
    assert warm.summary["test_loss"] == pytest.approx(cold.summary["test_loss"], rel=0.01)
    assert "best_epoch" not in warm.summary


def test_a_checkpoint_is_tested_on_larger_mazes(run):
    small = ["--data.mazes=2", "--data.val_mazes=0", "--data.test_mazes=1", "--data.test_side=5"]
    assert run("fit", "--data.name=mazes", *small, "--trainer.max_epochs=1").summary["val_accuracy"] is None
    assert "400 test nodes" in run("test", "--ckpt_path=last", "--data.test_side=20").out


def test_a_list_of_aggregations_survives_a_flag_and_the_saved_config(run):
    flags = ["--model.layers=[{type: graph, width: 4}]", "--model.layers.aggr=[mean, max]"]
    first = run("fit", "--data.name=chains", "--data.length=3", "--trainer.max_epochs=1", *flags)
    again = run("fit", "--config", first.folder / "config.yaml")
    assert load_model(again.checkpoint).stages[0][0].aggr == ["mean", "max"]


@pytest.mark.parametrize("recurrent", [True, False])
def test_with_no_bias_a_node_that_no_signal_reaches_stays_at_zero(recurrent):
    model = NodeModel(1, 2, [{"type": "graph", "width": 16, "bias": False, "recurrent": recurrent}])
    logits = model(torch.tensor([[1.0], [0.0], [0.0]]), torch.tensor([[0], [1]]))
    at_zero = (logits == model.network.stages[-1][0].bias).all(1)
    assert at_zero.tolist() == [False, not recurrent, True]


def test_a_residual_adds_the_input_of_the_entries_that_it_spans():
    layers = [{"type": "linear", "width": 4}, {"type": "layer_norm"}, {"type": "graph", "width": 4}]
    model = NodeModel(3, 2, [*layers, {"type": "residual", "span": 2}])
    (linear,), (norm,), (graph,), _, (head,) = model.network.stages
    x, edges = torch.linspace(-1, 1, 15).view(5, 3), torch.tensor([[0, 1, 2], [1, 2, 4]])
    torch.testing.assert_close(model(x, edges), head(linear(x) + graph(norm(linear(x)), edges)))


def test_every_way_to_name_the_data_chooses_the_task(rings):
    def chosen_task(flags):
        return task_for_options(GivenOptions(flags).values)

    Path("sub").mkdir()
    Path("sub/data.yaml").write_text("name: mazes", encoding="utf-16")
    Path("sub/base.yaml").write_text("data: data.yaml")
    Path("sub/child.yaml").write_text("config: base.yaml")
    Path("sub/other.yaml").write_text("data.name: mnist\nconfig: base.yaml")
    for flags in (["-c", "sub/child.yaml"], ["--data", "{name: chains}"], ["--data.root=rings.npz"]):
        assert chosen_task(flags) is nodes.TASK
        assert chosen_task([*flags, "--data.name", "npz"]) is samples.TASK
    assert chosen_task(["--data.name=chains", "--config=sub/other.yaml"]) is chosen_task([]) is samples.TASK


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.name=maze"], "image_folder, graph, chains, mazes, graphs"),
        (["--data.name=graph"], "needs data.root"),
        (["--data.name=graph", "--data.root=nothing.npz"], "nothing.npz is not a file"),
        (["--data.name=chains", "--data.length=0"], "data.length must be at least 1"),
        (["--data.name=mazes", "--data.test_side=100000"], "the limit is 100,000,000"),
        (["--data.name=chains", "--model.layers.aggr=sum"], "model.layers[0]"),
        (["--data.name=chains", "--model.layers=[{type: graph, width: 4, aggr: 3}]"], "a list of names"),
        (["--data.name=chains", "--model.layers=[{type: residual}]"], "only 0 entries come before"),
        (["--data.name=chains", "--model.layers=[{type: graph, width: 4}, {type: residual}]"], "2 into 4"),
        (["--model.layers=[{type: graph, width: 4}]"], "graph is for nodes, but gets samples"),
    ],
)
def test_a_mistake_gets_one_line(refusal, flags, message):
    assert message in refusal("fit", *flags)


def test_a_checkpoint_is_refused_where_it_cannot_apply(run, refusal, rings):
    run("fit", *rings, "--trainer.max_epochs=1")
    assert "was trained on graphs" in refusal("test", "--ckpt_path=last", "--data.name=mnist")
    assert "was trained on graphs" in refusal("certify", "--ckpt_path=last")
    assert "was trained on graphs" in refusal("convergence", "--ckpt_path=last")
    with pytest.warns(UserWarning, match="data.root is not used, since data.name is chains"):
        assert "number of features" in refusal("test", "--ckpt_path=last", "--data.name=chains")
