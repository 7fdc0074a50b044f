"""The manual's code runs, and its links lead somewhere."""

import doctest
import importlib
import inspect
import re
import shutil
from pathlib import Path

import pytest
import torch

import torch_nemo

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("torch_nemo/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:.*(LeafSpec|does not have many workers)")
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    shutil.copy(ROOT / "tests/formats/1/last.ckpt", tmp_path / "runs")
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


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
