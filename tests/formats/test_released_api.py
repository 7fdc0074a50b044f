"""A call that was valid in a release stays valid, with the same meaning."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASES = sorted(Path(__file__).parent.glob("*/signatures.json"))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: f"format {path.parent.name}")
def test_released_names_keep_their_arguments(path):
    for name, arguments in json.loads(path.read_text(encoding="utf-8")).items():
        thing = pkgutil.resolve_name(name)
        if arguments is not None:
            check_arguments(thing, arguments)


def check_arguments(thing, released):
    now = inspect.signature(thing).parameters
    for position, (argument, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert any(parameter.kind.name == kind for parameter in now.values())
            continue
        assert now[argument].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(now).index(argument) == position
        assert default is None or repr(now[argument].default) == default
    for added in now.keys() - {argument for argument, _, _ in released}:
        assert now[added].default is not inspect.Parameter.empty or now[added].kind.name.startswith("VAR_")
