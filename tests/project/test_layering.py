"""Imports point down the table in docs/architecture.md, make no circle, and keep the kernel out of sight."""

import ast
import collections
import graphlib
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


def module_name(path):
    return ".".join(["torch_nemo", *path.with_suffix("").parts]).removesuffix(".__init__")


def imported_modules(path):
    """Of `from a.b import c`, that is `a.b.c` if it is a module, and else `a.b`."""
    modules = set(map(module_name, SOURCES))
    for parts in imports(path):
        yield from [name for name in (".".join(parts), ".".join(parts[:-1])) if name in modules][:1]


def test_the_files_import_each_other_in_no_circle():
    graph = {module_name(path): set(imported_modules(path)) for path in LAYERED}
    graphlib.TopologicalSorter(graph).prepare()  # It raises an error that names the circle.


@pytest.mark.parametrize("package", ["training", "cli"])
def test_nor_do_the_folders(package):
    def part(module):
        return ".".join(module.split(".")[:3])

    graph = collections.defaultdict(set)
    for path in SOURCES:
        if path.parts[0] == package:
            own = part(module_name(path))
            graph[own] |= set(map(part, imported_modules(path))) - {own}
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_back_ends_know_of_the_kernel():
    for path in SOURCES:
        if path.parts[0] != "backends":
            tree = ast.parse((PACKAGE / path).read_text(encoding="utf-8"))
            docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            for node in set(ast.walk(tree)) - docstrings:
                words = [value for _, value in ast.iter_fields(node) if isinstance(value, str)]
                assert not re.search(r"(\b|_)(native|Native|BACKENDS)", " ".join(words)), path
