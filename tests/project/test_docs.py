"""The manual's code runs, and its links lead somewhere. ``manual_shell.py`` says what a block may do."""

import doctest
import importlib
import inspect
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch
from markdown_it import MarkdownIt
from mdit_py_plugins.anchors import anchors_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from project.manual_shell import SMALL, TOO_LONG, CommandError, blocks, run_page

import torch_nemo

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("torch_nemo/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
#: A block in any other language would escape the tests.
LANGUAGES = {"python", "sh", "yaml", "text"}
runs_commands = pytest.mark.filterwarnings(
    "ignore:.*(LeafSpec|does not have many workers)", "ignore:`torch.jit.script` is deprecated"
)


def read(page):
    return page.read_text(encoding="utf-8")


def has_code(page):
    return any(language in ("python", "sh") for language, _ in blocks(read(page)))


@runs_commands
@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs_in_order(page, tmp_path, pytestconfig):
    run_page(read(page), tmp_path, pytestconfig, page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_has_an_unknown_language(page):
    assert {language for language, _ in blocks(read(page)) if not language.startswith("{")} <= LANGUAGES


@runs_commands
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("torch-nemo train", "invalid choice"),
        ("torch-nemo fit --model.rate 1", "model.rate"),
        ("torch-nemo fit --trainer.max_epochs many", "max_epochs"),
        ("torch-nemo fit --config mnist_sparse", "no config file or name"),
        ("torch-nemo fit --data.root cats.csv --data.target kind", "cats.csv"),
        ("torch-nemo fit --data.root pets.csv --data.target colour", "colour"),
        ("torch-nemo sweep --vary model.rate=1,2", "model.rate"),
        ("torch-nemo test --ckpt_path nowhere/last.ckpt", "nowhere"),
        ("python examples/absent.py", "neither SMALL nor TOO_LONG"),
        ("python examples/inpainting.py --epochs 1", "unrecognized arguments"),
        ("python experiments/graph_results.py labyrinths", "invalid choice"),
        ("python experiments/million_maze.py --runs nowhere", "nowhere"),
        ('pip install ".[everything]"', "no extra"),
        ("pip install torch-nemo", "by its path"),
        ("make everything", "everything"),
        ("pytest --gpu", "--gpu"),
        ("pytest tests/absent", "tests/absent"),
        ("frobnicate && make test", "frobnicate"),
        ("cp absent.yaml mine.yaml", "absent.yaml"),
        ("make $TARGET", "TARGET"),
    ],
)
def test_a_wrong_command_fails(command, message, tmp_path, pytestconfig):
    with pytest.raises(CommandError) as caught:
        run_page(f"```sh\n{command}\nmkdir after\n```\n", tmp_path, pytestconfig)
    assert message in str(caught.value).replace(command, "")


@runs_commands
def test_blocks_share_their_folder_and_files(tmp_path, pytestconfig):
    page = """
        ```sh
        mkdir work && cd work  # a comment
        ```
        ```yaml
        # base.yaml
        model: {lr: 0.125}
        ```
        ```sh
        OMP_NUM_THREADS=1 torch-nemo fit --config base.yaml \\
            --model.layers '[{type: dense, width: 7}]' --print_config > mine.yaml
        ```
        ```python
        open("copy.yaml", "w").close()
        ```
    """
    run_page(page, tmp_path, pytestconfig)
    printed = read(tmp_path / "work/mine.yaml")
    assert "lr: 0.125" in printed and "width: 7" in printed and (tmp_path / "work/copy.yaml").exists()


def test_every_script_has_a_small_form_or_is_too_long():
    scripts = [*ROOT.glob("examples/**/*.py"), *ROOT.glob("experiments/*.py")]
    assert {*SMALL, *TOO_LONG} == {
        path.relative_to(ROOT).as_posix() for path in scripts if '"__main__"' in read(path)
    }


def tokens(text):
    return MarkdownIt().enable("table").use(dollarmath_plugin).use(anchors_plugin, max_level=3).parse(text)


@cache
def anchors(text):
    """Those of the headings down to ``myst_heading_anchors``, by the same rule as MyST's."""
    return {token.attrs["id"] for token in tokens(text) if "id" in token.attrs}


def broken_links(page):
    parts = [child for token in tokens(read(page)) for child in token.children or ()]
    links = [unquote(part.attrs[key]) for part in parts for key in ("href", "src") if key in part.attrs]
    for link in links:
        if not link.startswith("http"):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(read(target))):
                yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    assert not list(broken_links(page))


def test_a_broken_link_is_found(tmp_path):
    headings = "# The `fit` of γ, in short\n## Twice\n## Twice\n#### Deep\n```sh\n# comment\n```\n"
    good = ["#the-fit-of-γ-in-short", "page.md#twice", "#twice-1", "page.md"]
    bad = ["#Twice", "page.md#twice-2", "#deep", "#comment", "other.md"]
    page = tmp_path / "page.md"
    page.write_text(headings + " ".join(f"[a]({link})" for link in good + bad), encoding="utf-8")
    assert list(broken_links(page)) == bad


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(name), extraglobs={"nemo": torch_nemo, "torch": torch})
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize(
    "section",
    [
        "",
        "activations",
        "certify",
        "deploy",
        "maps",
        "nn",
        "operators",
        "pyg",
        "series",
        "solvers",
        "studies",
        "training",
    ],
)
def test_every_public_name_has_an_example(section):
    module = importlib.import_module(f"torch_nemo.{section}".rstrip("."))
    things = {name: getattr(module, name) for name in module.__all__}
    assert not [
        name for name, thing in things.items() if not inspect.ismodule(thing) and ">>>" not in thing.__doc__
    ]
