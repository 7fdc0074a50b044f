import csv
import gc
import json
import os
from pathlib import Path

import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_nemo.cli import main
from torch_nemo.training import SampleModel, load_model
from torch_nemo.training.saved_run import SavedRun

SMALL = ["--model.layers=[{type: dense, width: 16}]", "--trainer.accelerator=cpu"]
SWA = "{class_path: StochasticWeightAveraging, init_args: {swa_lrs: 0.05, swa_epoch_start: 2}}"
EMA = "{class_path: EMAWeightAveraging, init_args: {decay: 0.8}}"


def test_bfloat16_counts_and_sums_are_exact(run):
    flags = ["--trainer.precision=bf16-true", "--trainer.max_epochs=1", "--data.batch_size=50"]
    result = run("fit", *SMALL, *flags)
    model, (inputs, labels) = load_model(result.checkpoint), SavedRun(result.checkpoint).data().splits["test"]
    logits = torch.cat([model(batch) for batch in (inputs / 255).split(50)]).double()
    assert result.summary["test_accuracy"] == (logits.argmax(1) == labels).sum().item() / 1000
    assert result.summary["test_loss"] == pytest.approx(cross_entropy(logits, labels).item(), rel=1e-4)
    assert main(["certify", "--ckpt_path=last", "--samples=8", "--attack_steps=1"]) == 0


def test_float16_weights_can_be_tested_but_not_trained(run, refusal, tiny):
    assert "underflow" in refusal("fit", *tiny, "--trainer.precision=16-true")
    assert not Path("runs").exists()
    full = run("fit", *tiny).summary
    half = run("test", "--ckpt_path=last", "--trainer.precision=16-true").summary
    assert half["test_loss"] == pytest.approx(full["test_loss"], rel=0.01)


@pytest.mark.parametrize("callback", [SWA, EMA], ids=["SWA", "EMA"])
@pytest.mark.parametrize("last", ["dropout", "batch_norm"])
def test_the_averaged_weights_are_the_saved_ones(run, tiny, callback, last):
    flags = [*tiny, f"--model.layers=[{{type: dense, width: 8}}, {{type: {last}}}]"]
    plain, averaged = run("fit", *flags), run("fit", *flags, f"--trainer.callbacks=[{callback}]")
    assert averaged.summary["test_loss"] != plain.summary["test_loss"]
    assert run("test", "--ckpt_path=last").summary == averaged.summary
    longer = run("fit", "--ckpt_path=last", "--trainer.max_epochs=6", f"--trainer.callbacks=[{callback}]")
    assert run("test", "--ckpt_path=last").summary == longer.summary


def test_the_learning_rate_finder_sweeps_and_its_rate_is_used(run, monkeypatch, capsys):
    rates = []
    monkeypatch.setattr(
        SampleModel, "on_before_optimizer_step", lambda _, adam: rates.append(adam.param_groups[0]["lr"])
    )
    finder = "--trainer.callbacks=[{class_path: LearningRateFinder, init_args: {num_training_steps: 60}}]"
    assert main(["fit", *SMALL, "--trainer.max_epochs=2", finder]) == 0
    gc.collect()  # An old Lightning leaves the finder's progress bar open.
    capsys.readouterr()
    assert rates[:40] == sorted(rates[:40]) and rates[0] < 1e-7 < 1e-3 < rates[39]
    found, summary = SavedRun("runs/last.ckpt").options["model.lr"], Path("runs/summary.json").read_text()
    direct = run("fit", *SMALL, "--trainer.max_epochs=2", f"--model.lr={found}").summary
    assert json.loads(summary)["test_loss"] == direct["test_loss"] and direct["test_accuracy"] > 0.5
    resumed = run("fit", "--ckpt_path=runs", "--trainer.max_epochs=3", "--model.lr=1", finder)
    assert resumed.summary["epochs"] == 3 and SavedRun(resumed.checkpoint).options["model.lr"] == found


def test_the_batch_size_finder_gives_the_run_of_its_size(run, tiny):
    finder = "--trainer.callbacks=[{class_path: BatchSizeFinder, init_args: {max_trials: 2}}]"
    searched = run("fit", *tiny, finder)
    size = SavedRun(searched.checkpoint).options["data.batch_size"]
    direct = run("fit", *tiny, f"--data.batch_size={size}")
    assert size != 16 and searched.summary["test_loss"] == direct.summary["test_loss"]


def test_spawned_processes_fill_one_folder(run, in_two_processes, tiny):
    spawned = in_two_processes("fit", *tiny, "--data.batch_size=8")
    assert len(os.listdir("runs")) == 5
    one = run("fit", *tiny).summary
    for name in ("test_accuracy", "val_accuracy", "test_loss", "epochs"):
        assert spawned[name] == pytest.approx(one[name], abs=1e-3)


@pytest.mark.parametrize(("limit", "steps"), [("1", 1), ("1.0", 4)])
def test_a_whole_number_counts_batches_and_a_fraction_is_a_share(run, tiny, limit, steps):
    folder = run("fit", *tiny, "--trainer.max_epochs=1", f"--trainer.limit_train_batches={limit}").folder
    assert (folder / "metrics.csv").read_text().splitlines()[1].startswith(f"1,{steps},")


@pytest.fixture
def table(pets):
    """A run whose linear start is better than any of its epochs."""
    return ["--data.root=pets.csv", "--data.target=weight", "--model.lr=3", "--trainer.max_epochs=3"]


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_each_file_of_a_model_checkpoint_holds_its_own_epoch(run, table):
    every = "--trainer.callbacks=[{class_path: ModelCheckpoint, init_args: {save_top_k: -1, dirpath: each}}]"
    whole = run("fit", *table, every)
    files = sorted(Path("each").iterdir())
    heads = [load_model(file)[2].weight.sum().item() for file in (*files, whole.checkpoint)]
    assert whole.summary["best_epoch"] == 0 and len(set(heads)) == 4
    assert "best_epoch" not in run("test", f"--ckpt_path={files[0]}").summary
    assert run("fit", f"--ckpt_path={files[0]}", every).summary["test_loss"] == whole.summary["test_loss"]


def test_a_sanity_check_changes_nothing(run, table):
    checked = run("fit", *table, "--trainer.num_sanity_val_steps=2").summary
    assert checked["best_epoch"] == 0 and checked["test_rmse"] == run("fit", *table).summary["test_rmse"]


def test_overfitting_repeats_its_batch(run, tiny, monkeypatch):
    batches = []
    monkeypatch.setattr(SampleModel, "on_train_batch_start", lambda _, batch, index: batches.append(batch))
    run("fit", *tiny, "--trainer.overfit_batches=1", "--data.val_size=0", "--data.shift=1")
    assert torch.equal(batches[0][0], batches[1][0]) and torch.equal(batches[0][0], batches[2][0])


def test_steps_are_logged_when_asked_for(run, tiny):
    logger = "--trainer.logger={class_path: CSVLogger, init_args: {save_dir: logs}}"
    run("fit", *tiny, "--trainer.log_every_n_steps=1", logger)
    for path in ("runs/metrics.csv", "logs/lightning_logs/version_0/metrics.csv"):
        with open(path) as file:
            rows = list(csv.DictReader(file))
        losses = [float(row["train_loss_step"]) for row in rows if row["train_loss_step"]]
        first_epoch = next(float(row["train_loss"]) for row in rows if row["train_loss"])
        assert len(losses) == 12 and sum(losses[:4]) / 4 == pytest.approx(first_epoch, rel=1e-4)


@pytest.mark.parametrize("monitor", ["last", "loss"])
def test_a_scheduled_gamma_is_loaded_as_it_was_saved(run, tiny, monitor):
    Path("schedules.py").write_text(
        "from lightning.pytorch import Callback\n"
        "class Gamma(Callback):\n"
        "    def on_train_epoch_start(self, trainer, model):\n"
        "        model.network[2].gamma = trainer.current_epoch / 8\n"
    )
    callback = "--trainer.callbacks=[{class_path: schedules.Gamma}]"
    trained = run("fit", *tiny, callback, f"--model.monitor={monitor}", "--model.lr=1")
    assert load_model(trained.folder)[2].gamma == (trained.summary.get("best_epoch", 3) - 1) / 8
    assert run("test", "--ckpt_path=last").summary == trained.summary
    assert run("fit", "--ckpt_path=runs", callback, "--trainer.max_epochs=4").summary["epochs"] == 4


def test_a_checkpoint_is_used_whether_it_comes_before_or_after_a_config(run, tiny):
    run("fit", *tiny)
    run("test", "--ckpt_path=runs/last.ckpt", "--config=runs/config.yaml")
    resumed = run("fit", "--ckpt_path=runs/last.ckpt", "--config=runs/config.yaml", "--trainer.max_epochs=4")
    assert "Epoch 4" in resumed.out and "Epoch 1" not in resumed.out
    other = run("fit", *tiny, "--model.lr=0.1")  # The first test's config names the first checkpoint.
    assert (
        run("test", f"--ckpt_path={other.folder}", "--config=runs/run_2/config.yaml").summary == other.summary
    )
