import os
import shlex
import shutil
import signal
from pathlib import Path

import pytest
import torch

from torch_nemo.cli import main
from torch_nemo.training import SampleModel, load_model

RELEASED = Path(__file__).parents[1] / "formats" / "1"
DROPOUT = "--model.layers=[{type: dense, width: 8}, {type: dropout}]"


def same_weights(*paths):
    first, second = (load_model(path).parameters() for path in paths)
    return all(map(torch.equal, first, second))


@pytest.fixture
def stop(monkeypatch, capsys):
    """Send a signal at a step of a command, and return the line that it ends with."""

    def stop(number, step, *args):
        def signal_at_step(self, optimizer):
            if self.global_step == step:
                signal.raise_signal(number)

        before = signal.signal(number, signal.default_int_handler)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
            patch.setattr(SampleModel, "on_before_optimizer_step", signal_at_step)
            main(list(args))
        assert signal.signal(number, before) is signal.default_int_handler
        assert stopped.value.code == 128 + number
        (line,) = capsys.readouterr().err.splitlines()
        assert number.name in line
        return line

    return stop


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_run_stopped_twice_ends_as_the_whole_run(run, stop, tiny, number):
    flags = ["fit", *tiny, DROPOUT, "--trainer.default_root_dir=my runs"]
    whole = run(*flags)
    _, *command = shlex.split(stop(number, 5, *flags).split("Resume with: ")[1])
    stop(number, 9, *command)
    resumed = run(*command)
    assert resumed.folder == Path("my runs/run_2")
    assert [line.split(":")[0] for line in resumed.out.splitlines() if "Epoch" in line] == ["Epoch 3"]
    assert same_weights(whole.checkpoint, resumed.checkpoint)


def test_a_run_stopped_in_its_first_epoch_says_so(stop, tiny):
    assert "No epoch was saved" in stop(signal.SIGTERM, 1, "fit", *tiny)


def test_a_run_goes_on_in_its_folder_unless_sent_elsewhere(run, tiny):
    first = run("fit", *tiny, "--trainer.default_root_dir=first")
    saved, config = first.checkpoint.read_bytes(), (first.folder / "config.yaml").read_text()
    longer = ["fit", "--ckpt_path", first.checkpoint, "--trainer.max_epochs=4"]
    assert run(*longer, "--trainer.default_root_dir=runs").folder == Path("runs")
    assert first.checkpoint.read_bytes() == saved
    for _ in range(2):
        resumed = run(*longer)
        assert (resumed.folder, resumed.summary["epochs"]) == (first.folder, 4)
    assert (first.folder / "config_until_epoch_3.yaml").read_text() == config


def test_a_checkpoint_outside_a_run_is_left_alone(run):
    kept = Path(shutil.copytree(RELEASED, "kept"))
    flags = ["--data.root=kept/data.npz", "--trainer.max_epochs=3"]
    assert run("fit", "--ckpt_path=kept/last.ckpt", *flags).folder == Path("runs")
    assert sorted(os.listdir(kept)) == sorted(os.listdir(RELEASED))
    assert (kept / "last.ckpt").read_bytes() == (RELEASED / "last.ckpt").read_bytes()


def test_last_is_the_newest_checkpoint_for_every_command(run, refusal, tiny, capsys):
    assert "no last.ckpt under runs" in refusal("test", "--ckpt_path=last")
    first, second = run("fit", *tiny), run("fit", *tiny, "--seed_everything=1")
    os.utime(first.checkpoint, (0, 0))
    assert run("test", "--ckpt_path=last").summary == second.summary != first.summary
    assert run("fit", "--ckpt_path=last", "--trainer.max_epochs=4").folder == second.folder
    for command in (["certify", "--attack_steps=1"], ["convergence"]):
        assert main([*command, "--ckpt_path=last"]) == 0
        assert f"Checkpoint: {second.checkpoint}" in capsys.readouterr().out


def test_a_log_gets_the_folder_and_then_a_line_an_epoch(run, tiny):
    out = run("fit", *tiny).out
    heads = [line.split(":")[0] for line in out.splitlines()]
    assert heads == ["Data", "Model", "Outputs", "Epoch 1", "Epoch 2", "Epoch 3", "Test accuracy"]
    assert "Epoch" not in run("fit", *tiny, "--trainer.enable_progress_bar=false").out
