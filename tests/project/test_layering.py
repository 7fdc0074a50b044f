"""Imports point down the table in docs/architecture.md."""

import ast
import re
import sys
from pathlib import Path

import pytest

import torch_nemo

PACKAGE = Path(torch_nemo.__file__).parent
DOCS = Path(__file__).parents[2] / "docs"
ROWS = re.findall(r"^\| (`[^|]*) \|", (DOCS / "architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
DEPTH = {name: depth for depth, row in enumerate(ROWS) for name in re.findall(r"`(\w+)/?`", row)}
SOURCES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]
LAYERED = [path for path in SOURCES if not path.parts[0].startswith("__")]


def imports(path):
    for node in ast.walk(ast.parse((PACKAGE / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", LAYERED, ids=str)
def test_imports_point_down(path):
    own = Path(path.parts[0]).stem
    for package, *rest in imports(path):
        if package == "torch_nemo":
            # The top-level names reach as high as `certify`.
            assert DEPTH.get(rest[0] if rest else "", DEPTH["certify"] - 0.5) >= DEPTH[own], rest
            assert {own, *rest[:1]} != {"training", "studies"}
        elif DEPTH[own] >= DEPTH["certify"] and path.name != "onnx_functions.py":  # only an export loads it
            assert package == "torch" or package in sys.stdlib_module_names
