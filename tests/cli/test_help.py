import dataclasses
import inspect

import pytest

from torch_nemo.cli import main
from torch_nemo.cli.options.help import argument_text
from torch_nemo.training.networks.entries import TYPES
from torch_nemo.training.tasks import TASKS


def page(capsys, *args):
    with pytest.raises(SystemExit, match="0"):
        main(args)
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["fit", "test"])
@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.subject)
def test_all_our_options_come_before_the_trainer_on_two_pages(capsys, monkeypatch, command, task):
    monkeypatch.setenv("COLUMNS", "100")
    text = page(capsys, command, f"--data.name={task.data_names[0]}", "--help")
    assert len(text.splitlines()) <= 120
    ours, trainer = " ".join(text.split()).split("Lightning's trainer:")
    flags = ["--config", "--print_config", "--ckpt_path", "--seed_everything"]
    skipped = (*task.model.data_facts, "module")
    for prefix, owner in (("model", task.model), ("data", task.data)):
        keys = [key for key in inspect.signature(owner).parameters if key not in skipped]
        assert all(argument_text(owner, key) for key in keys)
        flags += [f"--{prefix}.{key}" for key in keys]
    assert all(f"{flag} " in ours for flag in flags)
    for name in task.layer_types:
        keys = ours.split("Layers:")[1].split(f" type: {name} ")[1].split(" type: ")[0]
        assert all(field.name in keys for field in dataclasses.fields(TYPES[name]))
    assert "--trainer.max_epochs" in trainer and "input_shape" not in text


def test_every_layer_type_is_listed_for_some_task():
    assert {name for task in TASKS for name in task.layer_types} == set(TYPES)


def test_help_on_a_class(capsys):
    assert "patience" in page(capsys, "fit", "--trainer.callbacks.help", "EarlyStopping")
