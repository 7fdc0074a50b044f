import sys
from pathlib import Path

import pytest
import yaml

from torch_nemo.cli import main

CONFIG = "# café\nmodel:\n  lr: 2e-3\n  layers:\n    - {type: dense, width: 7, tol: 1e-3}\n"
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-32", "\n")],
)
def test_config_as_editors_save_it(capsys, encoding, newline):
    path = Path("mes réglages.yaml")
    path.write_text(CONFIG, encoding=encoding, newline=newline)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--config", str(path), "--print_config"])
    model = yaml.safe_load(capsys.readouterr().out)["model"]
    assert model["lr"] == 0.002
    assert model["layers"] == [{"type": "dense", "width": 7, "tol": 0.001}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"model:\n  lrr: 1\n", "lrr"),
        (b"model:\n  lr:\n", "model.lr needs a value"),
        (b"model: [\n", "bad.yaml"),
        (b"just words", "key: value"),
        (CONFIG.encode("cp1252"), "line 1"),
        (b"#" * 200_000, "100,000 bytes"),
        (b"[" * 50_000, "16 levels"),
        (ALIASES.encode(), "10,000 values"),
        (b"a: &a [*a]", "10,000 values"),
    ],
    ids=["key", "empty", "syntax", "prose", "code page", "long", "deep", "aliases", "cycle"],
)
def test_bad_config_gets_one_line(refusal, content, message):
    Path("bad.yaml").write_bytes(content)
    assert message in refusal("fit", "--config", "bad.yaml")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["fit", "--config", "absent.yaml"], "absent.yaml"),
        (["fit", "--model.lrr=1"], "lrr"),
        (["fit", "--model.lr=-1"], "model.lr must be positive"),
        (["fit", "--model.layers=[{type: dense, widht: 3}]"], "widht"),
        (["fit", "--data.name=minst"], "mnist_sample, mnist"),
        (["fit", "--data.batch_size=0"], "data.batch_size"),
        (["fit", "--data.val_size=5000"], "data.val_size"),
        (["fit", "--trainer.accelerator=abacus"], "abacus"),
        (["fit", "--trainer.max_epochs=-1"], "needs an end"),
        (["test"], "--ckpt_path"),
        (["test", "--ckpt_path", "absent.ckpt"], "absent.ckpt"),
        (["test", "--ckpt_path", __file__], "not a checkpoint"),
    ],
)
def test_bad_flag_gets_one_line(refusal, args, message):
    assert message in refusal(*args)


def test_missing_extra_says_what_to_install(refusal, monkeypatch):
    monkeypatch.delitem(sys.modules, "torch_nemo.cli.commands.train", raising=False)
    monkeypatch.setitem(sys.modules, "lightning.pytorch", None)
    assert "pip install '.[experiments]'" in refusal("fit")


@pytest.mark.parametrize(("args", "text"), [([], "test a checkpoint"), (["fit", "-h"], "--data.shift")])
def test_help(capsys, args, text):
    with pytest.raises(SystemExit, match="0"):
        main(args)
    assert text in capsys.readouterr().out
