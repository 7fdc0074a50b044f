import dataclasses
import inspect
from typing import Literal

import pytest

from torch_nemo.cli import main
from torch_nemo.training import architecture
from torch_nemo.training.tasks import NODES, SAMPLES


def page(capsys, *args):
    with pytest.raises(SystemExit, match="0"):
        main(args)
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("command", ["fit", "test"])
@pytest.mark.parametrize(("task", "choice"), [(SAMPLES, []), (NODES, ["--data.name=mazes"])])
def test_all_our_options_come_before_the_trainer(capsys, command, task, choice):
    ours, trainer = page(capsys, command, *choice, "--help").split("Lightning's trainer:")
    flags = ["--config", "--print_config", "--ckpt_path", "--seed_everything"]
    for prefix, owner in (("model", task.model), ("data", task.data)):
        keys = inspect.signature(owner).parameters
        flags += [f"--{prefix}.{key}" for key in keys if key not in task.data_facts]
    for flag in flags:
        assert f"{flag} " in ours
    for name, layer in architecture.TYPES.items():
        keys = ours.split("Layers:")[1].split(f" type: {name} ")[1].split(" type: ")[0]
        assert all(field.name in keys for field in dataclasses.fields(layer))
    assert "--trainer.max_epochs" in trainer
    assert "input_shape" not in ours + trainer


def test_a_new_layer_type_appears_by_itself(capsys, monkeypatch):
    @dataclasses.dataclass(kw_only=True)
    class Banded(architecture.Layer):
        bands: int
        side: Literal["upper", "lower"] = "upper"
        cyclic: bool = False

    monkeypatch.setitem(architecture.TYPES, "banded", Banded)
    assert "type: banded bands (required); side=upper (or lower); cyclic=false" in page(capsys, "fit", "-h")


def test_help_on_a_class(capsys):
    assert "patience" in page(capsys, "fit", "--trainer.callbacks.help", "EarlyStopping")
