"""The argument parser that all commands use."""

import re
import sys
from typing import Any, NoReturn

import yaml
from jsonargparse import set_dumper, set_loader
from lightning.pytorch.cli import LightningArgumentParser

from torch_nemo.cli.options.files import load_yaml
from torch_nemo.cli.terminal.outputs import is_unicode

_MODE = "bounded_yaml"
#: The ways in which YAML writes that there is no value.
_NULLS = "", "~", "null", "Null", "NULL"
#: What the parser says of its own workings, where an option may be a class or nothing.
_NOISE = re.compile(
    r"Does not validate against any of the Union subtypes\s+Subtypes: .*\s+Errors:"
    r"|- Expected a <class 'NoneType'>|- Import path .* subclass of ReduceLROnPlateau"
    r"|Given value type: .*|Given value: (Namespace|NestedArg)\(.*"
)


def _load_value(text: str) -> Any:
    """The parser reads each value as YAML. A name such as ``# of rooms`` must not pass for a comment."""
    value = load_yaml(text)
    return text if value is None and text.strip() not in _NULLS else value


def dump_yaml(data: Any) -> str:
    """YAML that reads back the same, with escapes if the output's encoding is not one that configs have."""
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=is_unicode(sys.stdout))


set_loader(_MODE, _load_value, exceptions=(yaml.YAMLError,))
set_dumper(_MODE, dump_yaml)


class Parser(LightningArgumentParser):
    """Lightning's parser, with our limits on YAML. It raises its errors instead of printing the usage."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "parser_mode": _MODE, "allow_abbrev": False})

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(_NOISE.sub("", message)) from ex
