"""A call that was valid in a release stays valid, with the same meaning."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("1").joinpath("signatures.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_arguments(name):
    thing = pkgutil.resolve_name(name)
    if RELEASED[name] is None:
        return
    now = inspect.signature(thing).parameters
    for position, (argument, kind, default) in enumerate(RELEASED[name]):
        if kind.startswith("VAR_"):
            assert any(parameter.kind.name == kind for parameter in now.values())
            continue
        assert now[argument].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or list(now).index(argument) == position
        assert default is None or repr(now[argument].default) == default
    for added in now.keys() - {argument for argument, _, _ in RELEASED[name]}:
        assert now[added].default is not inspect.Parameter.empty or now[added].kind.name.startswith("VAR_")
