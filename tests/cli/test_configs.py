"""Configs that name other configs, repeat a key, or are printed."""

import os
from pathlib import Path

import pytest
import yaml

from torch_nemo.cli import main

CHECKPOINT = Path(__file__).parents[1] / "formats/1/last.ckpt"
STOPPING = "# café\nclass_path: EarlyStopping\ninit_args: {monitor: val_loss, patience: 9}\n"


def write(files, encoding="utf-8"):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding=encoding)


@pytest.fixture
def printed(capsys):
    def printed(*args):
        with pytest.raises(SystemExit, match="0"):
            main([*map(str, args), "--print_config"])
        return yaml.safe_load(capsys.readouterr().out)

    return printed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_sub_configs_lie_beside_the_config_that_names_them(printed, encoding):
    files = {
        "sub/top.yaml": "config: base/base.yaml\nmodel: m.yaml\ntrainer: base/t.yaml\n",
        "sub/m.yaml": "# café\nlr: 2e-3\n",
        "sub/base/base.yaml": "data: d.yaml\n",
        "sub/base/d.yaml": "shift: 2\nroot: données\n",
        "sub/base/t.yaml": "callbacks: stop.yaml\n",
        "sub/base/stop.yaml": STOPPING,
        "m.yaml": "lr: 0.5\n",
    }
    write(files, encoding)
    folder = Path.cwd()
    config = printed("fit", "--config", "sub/top.yaml")
    assert (config["model"]["lr"], config["data"]["shift"], config["data"]["root"]) == (0.002, 2, "données")
    assert config["trainer"]["callbacks"]["init_args"]["patience"] == 9
    assert Path.cwd() == folder


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# café\n".encode("cp1252"), "line 1 is not valid"),
        (b"#" * 200_000, "100,000 bytes"),
        (b"[" * 50_000, "16 levels"),
        (b"a: &a [*a]", "10,000 values"),
        (b"lr: 1\nlr: 2\n", "duplicate key 'lr' on line 2"),
        (b"layers:\n\t- {}\n", "Line 2 has a tab"),
        ("lr:\xa01\nclip: true\n".encode(), "Line 1 has a no-break space"),
    ],
    ids=["code page", "long", "deep", "cycle", "duplicate", "tab", "no-break space"],
)
@pytest.mark.parametrize("flag", ["--config=top.yaml", "--model=m.yaml", "--trainer.callbacks=m.yaml"])
def test_sub_configs_have_the_limits_of_any_config(refusal, flag, content, message):
    write({"top.yaml": "model: m.yaml\n"})
    Path("m.yaml").write_bytes(content)
    line = refusal("fit", flag)
    assert "m.yaml" in line
    assert message in line


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: {lr: 1}\ndata: {shift: 1}\nmodel: {clip: false}", "'model' on line 3"),
        ("model:\n  lr: 1\n  'lr': 2", "'model.lr' on line 3"),
        ("model:\n  layers: [{type: dense, width: 3, width: 4}]", "'model.layers[0].width' on line 2"),
        ("model: {lr: 1}\nmodel.lr: 2", "'model.lr' on line 2"),
        ("model.lr: 1\nmodel: {clip: false}", "'model' on line 2"),
        ("model:\n  layers: []\n  layers+: [{type: dropout}]", "'model.layers' on line 3"),
        ("model: m.yaml\nmodel.lr: 1", "'model' on line 2"),
    ],
)
def test_duplicate_key(refusal, text, message):
    write({"a.yaml": text})
    assert f"a.yaml: duplicate key {message}" in refusal("fit", "--config=a.yaml")


def test_duplicate_key_in_a_flag_or_a_study(refusal):
    assert "duplicate key" in refusal("fit", "--model.layers=[{type: dense, width: 3, width: 4}]")
    write({"a.yaml": "name: a\nname: b\n"})
    assert "duplicate key 'name'" in refusal("convergence", "--config=a.yaml")


@pytest.mark.parametrize("model", ["m.yaml", "{lr: 1e-3, layers+: [{type: dropout}]}"])
def test_a_config_changes_only_its_own_keys_of_its_base(printed, model):
    files = {
        "sub/base.yaml": "model: {lr: 0.5, weight_decay: 0.25, layers: [{type: dense, width: 3}]}",
        "sub/m.yaml": "{lr: 1e-3, layers: [{type: dense, width: 3}, {type: dropout}]}",
        "sub/top.yaml": f"config: base.yaml\nmodel: {model}",
    }
    write(files)
    found = printed("fit", "--model.epsilon=0.125", "--config=sub/top.yaml")["model"]
    assert (found["lr"], found["weight_decay"], found["epsilon"]) == (0.001, 0.25, 0.125)
    assert found["layers"] == [{"type": "dense", "width": 3}, {"type": "dropout"}]


def test_merged_and_dotted_keys_are_no_duplicates(printed):
    layers = "[&first {type: dense, width: 3}, {<<: *first, width: 4}]"
    write({"a.yaml": f"model:\n  layers: {layers}\nmodel.lr: 0.5\ndata.shift: 1\ndata.batch_size: 2\n"})
    config = printed("fit", "--config=a.yaml")
    assert [layer["width"] for layer in config["model"]["layers"]] == [3, 4]
    assert (config["model"]["lr"], config["data"]["shift"], config["data"]["batch_size"]) == (0.5, 1, 2)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"0.yaml": "config: 0.yaml"}, "0.yaml: this config includes itself"),
        ({"0.yaml": "config: sub/1.yaml", "sub/1.yaml": "config: ../0.yaml"}, "includes itself"),
        ({f"{i}.yaml": f"config: {i + 1}.yaml" for i in range(200)}, "at most 16 levels"),
        ({"0.yaml": "config: [0.yaml]"}, "one file"),
        ({"0.yaml": "model: 0.yaml"}, "0.yaml: Group 'model' does not accept option 'model'"),
        ({"0.yaml": "trainer: t.yaml", "t.yaml": "callbacks: t.yaml"}, "t.yaml"),
        ({"0.yaml": "trainer: {callbacks: c.yaml}", "c.yaml": "[c.yaml]"}, "c.yaml"),
        ({"0.yaml": "model: absent.yaml"}, "absent.yaml"),
    ],
    ids=["itself", "circle", "chain", "list", "model", "trainer", "callbacks", "absent"],
)
def test_bad_inclusion(refusal, files, message):
    write(files)
    folder = Path.cwd()
    assert message in refusal("fit", "--config=0.yaml")
    assert Path.cwd() == folder


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs a path for a pipe")
def test_config_from_a_pipe(printed):
    reading, writing = os.pipe()
    os.write(writing, b"model: {lr: 0.25}")
    os.close(writing)
    with open(reading):
        assert printed("fit", f"--config=/dev/fd/{reading}")["model"]["lr"] == 0.25


@pytest.mark.parametrize("command", ["fit", "test"])
def test_print_config_shows_the_options_of_a_checkpoint(printed, command):
    saved = yaml.safe_load(CHECKPOINT.with_name("config.yaml").read_text(encoding="utf-8"))
    config = printed(command, "--ckpt_path", CHECKPOINT, "--model.weight_decay=0.25")
    for layer, released in zip(config["model"]["layers"], saved["model"]["layers"], strict=True):
        assert layer.items() >= released.items()  # Later keys come with their defaults.
    assert config["model"]["layers"] != printed(command)["model"]["layers"]
    assert config["trainer"]["max_epochs"] == saved["trainer"]["max_epochs"]
    assert config["model"]["weight_decay"] == 0.25


@pytest.mark.parametrize("name", ["#", "# of rooms", "&more", "yes", "007", "[%]", "a: b"])
def test_a_name_is_not_read_as_yaml(printed, name):
    options = printed("fit", "--data.name=graph", "--data.id", name, "--data.ignore=null")
    assert (options["data"]["id"], options["data"]["ignore"]) == (name, None)
    write({"saved.yaml": yaml.safe_dump(options)})
    assert printed("fit", "--config=saved.yaml")["data"]["id"] == name
