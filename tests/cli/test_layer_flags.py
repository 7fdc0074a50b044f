from pathlib import Path

import pytest
import yaml

from torch_nemo.cli import main

THREE = "--model.layers=[{type: dense, width: 4}, {type: dropout}, {type: dense, width: 5}]"


@pytest.fixture
def layers(capsys):
    def layers(*flags):
        with pytest.raises(SystemExit):
            main(["fit", *flags, "--print_config"])
        return yaml.safe_load(capsys.readouterr().out)["model"]["layers"]

    return layers


@pytest.mark.parametrize(
    ("flags", "gammas"),
    [
        (["--model.layers.0.gamma", "0.5"], [0.5, None, None]),
        (["--model.layers.all.gamma", "-1"], [-1, None, -1]),
        (["--model.layers.gamma=5e-1"], [None, None, 0.5]),
        (["--model.layers.all.gamma=0.1", "--model.layers.2.gamma=0.2"], [0.1, None, 0.2]),
        (["--model.layers.1={type: dense, width: 3, gamma: 0}"], [None, 0, None]),
    ],
)
def test_a_flag_changes_the_entries_that_it_names(layers, flags, gammas):
    assert [entry.get("gamma") for entry in layers(THREE, *flags)] == gammas


def test_a_flag_that_names_its_entry_holds_before_a_config_too(layers):
    assert layers("--model.layers.1.gamma=0.5", "--config=mnist_dense")[1]["gamma"] == 0.5


def test_a_solvers_option_joins_each_entrys_own_solver(layers):
    found = layers(THREE, "--model.layers.0.solver=forward_step", "--model.layers.all.solver.check_every=1")
    assert found[0]["solver"] == {"name": "forward_step", "check_every": 1}
    assert found[2]["solver"] == {"name": "auto", "check_every": 1} and "solver" not in found[1]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--model.layers.3.gamma=0", "no entry 3; they count from 0, and 0 is dense, 1 is dropout"),
        ("--model.layers.all.gama=0", "takes the key 'gama'"),
        ("--model.layers.1.gamma=0", "model.layers[1]: unknown key 'gamma'"),
        ("--model.layers.all=0", "name a key"),
    ],
)
def test_a_wrong_address_is_named(refusal, tiny, flag, words):
    assert words in refusal("fit", *tiny, THREE, flag)


def test_the_run_says_which_entry_changed_and_which_flag_had_no_effect(run, tiny):
    Path("rate.yaml").write_text("model: {lr: 0.02}")
    out = run("fit", *tiny, THREE, "--model.layers.gamma=0.5", "--config=rate.yaml").out
    assert "changes only the last entry, 2 (dense)" in out
    assert "--model.lr has no effect, since rate.yaml comes after it" in out
    assert "Note" not in run("fit", *tiny, "--model.layers.gamma=0.5").out
