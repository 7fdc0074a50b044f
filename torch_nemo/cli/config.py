"""Read config files as editors save them, and refuse absurd or ambiguous ones before they are built."""

import codecs
import functools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse
import yaml
from jsonargparse import ActionConfigFile, Namespace, get_loader, set_dumper, set_loader
from lightning.pytorch.cli import LightningArgumentParser

from torch_nemo.cli.named_configs import find_config
from torch_nemo.cli.outputs import is_unicode

MAX_BYTES = 100_000
MAX_DEPTH = 16
MAX_VALUES = 10_000

# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FALSE_SPACES = {"\t": "a tab", "\N{NO-BREAK SPACE}": "a no-break space"}
_MODE = "bounded_yaml"


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a config file: UTF-8, or the encoding that its byte-order mark names."""
    file = Path(path).expanduser()
    content = _read_pipe(file, file.stat().st_ino) if file.is_fifo() else _read_bytes(file)
    if len(content) > MAX_BYTES:
        raise ValueError(f"a config may have at most {MAX_BYTES:,} bytes")
    encoding = next((name for mark, name in _ENCODINGS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {error.encoding}; save the file as UTF-8") from error
    if "\0" in text:
        raise ValueError("this is not text, or is UTF-16 with no byte-order mark; save the file as UTF-8")
    return text


def _read_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(MAX_BYTES + 1)


@functools.cache
def _read_pipe(file: Path, inode: int) -> bytes:
    """A pipe gives its content once, and a command may parse its arguments twice."""
    return _read_bytes(file)


def load_yaml(text: str) -> Any:
    """Load YAML once it has proved to be within the limits, and to set no key twice."""
    _check_limits(text)
    _check_keys(yaml.compose(text, yaml.SafeLoader), "", {})
    return get_loader("yaml")(text)


def _check_limits(text: str) -> None:
    """Scan the text, which builds nothing."""
    values = 0
    sizes: dict[str | None, int] = {}
    unclosed: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.AliasEvent):
            values += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, values))
            sizes[event.anchor] = MAX_VALUES  # An alias inside its own anchor expands for ever.
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = unclosed.pop()
            sizes[anchor] = values - start
        if len(unclosed) > MAX_DEPTH:
            raise yaml.YAMLError(f"a config may nest at most {MAX_DEPTH} levels deep")
        if values > MAX_VALUES:
            raise yaml.YAMLError(f"a config may hold at most {MAX_VALUES:,} values, with aliases expanded")


def _check_keys(node: yaml.Node | None, name: str, seen: dict[str, yaml.Node]) -> None:
    """Refuse a key whose value would replace an earlier one. ``seen`` holds those, by their dotted names."""
    if isinstance(node, yaml.SequenceNode):
        for index, entry in enumerate(node.value):
            _check_keys(entry, f"{name}[{index}]", seen)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue  # The loader refuses it.
            if key.tag == "tag:yaml.org,2002:merge":  # What `<<` brings in is meant to be overridden.
                _check_keys(value, name, {})
                continue
            *groups, last = key.value.removesuffix("+").split(".")
            prefix = f"{name}." if name else ""
            for group in groups:  # `model.lr: 1` opens the group `model`, or adds to it.
                if not isinstance(seen.setdefault(prefix + group, node), yaml.MappingNode):
                    _refuse_repeat(prefix + group, key)
                prefix += f"{group}."
            if prefix + last in seen:
                _refuse_repeat(prefix + last, key)
            seen[prefix + last] = value
            _check_keys(value, prefix + last, seen)


def _refuse_repeat(name: str, key: yaml.Node) -> NoReturn:
    # Not a YAMLError, after which jsonargparse would take a flag's value for a plain string.
    raise ValueError(f"duplicate key {name!r} on line {key.start_mark.line + 1}; merge it with the first")


def _dump_yaml(data: Any) -> str:
    """YAML that reads back the same, with escapes if the output's encoding is not one that configs have."""
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=is_unicode(sys.stdout))


set_loader(_MODE, load_yaml, exceptions=(yaml.YAMLError,))
set_dumper(_MODE, _dump_yaml)


def without_print_config(args: Sequence[str]) -> list[str]:
    """The arguments for a first parse, which must not print and exit."""
    return [arg for arg in args if arg.partition("=")[0] != "--print_config"]


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Start any error with the file's name."""
    try:
        yield
    except yaml.MarkedYAMLError as error:
        raise ValueError(f"{path}: {_describe_syntax(error)}") from error
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}") from error


def _describe_syntax(error: yaml.MarkedYAMLError) -> str:
    """The line and the problem, and any character up to there that looks like a space but is none."""
    mark = error.problem_mark
    if mark is None:
        return str(error)
    message = f"line {mark.line + 1}: {', '.join(filter(None, (error.context, error.problem)))}"
    for number, line in enumerate((mark.buffer or "").splitlines()[: mark.line + 1], start=1):
        for character, name in _FALSE_SPACES.items():
            if character in line.partition("#")[0]:
                return f"{message}. Line {number} has {name}; use plain spaces"
    return message


def _read_sub_config(path: jsonargparse.Path) -> str:
    with _naming(path):
        text = read_text(path)
        load_yaml(text)  # jsonargparse would drop the reason why a file does not load.
    return text


@contextmanager
def _checked_sub_configs() -> Iterator[None]:
    """Make jsonargparse read the files that options name, as in ``model: m.yaml``, with our reader.

    It has no hook for this, and would read any amount, in the locale's encoding.
    """
    standard = jsonargparse.Path.read_text
    jsonargparse.Path.read_text = _read_sub_config  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        jsonargparse.Path.read_text = standard  # type: ignore[method-assign]


class Parser(LightningArgumentParser):
    """Lightning's parser, with the readers above. It raises its errors instead of printing the usage."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "parser_mode": _MODE, "allow_abbrev": False})
        self._open_configs: list[Path] = []

    def parse_args(self, *args: Any, **kwargs: Any) -> Any:
        with _checked_sub_configs():
            return super().parse_args(*args, **kwargs)

    def parse_path(self, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Namespace:
        """Parse a config file. The configs that it names are looked for in its own folder."""
        with _naming(path), self._opening(path), _checked_sub_configs():
            text = read_text(path)
            content = load_yaml(text)
            if not isinstance(content, dict):
                raise ValueError("a config must hold 'key: value' lines")
            if isinstance(content.get("config"), list):  # jsonargparse would read none of them.
                raise ValueError("the key 'config' takes one file, not a list")
            with jsonargparse.Path(path, mode="r").relative_path_context():
                if isinstance(content.get("config"), str) and "config" in self.get_defaults():
                    return self._parse_over_base(content)
                return self.parse_string(text, path, *args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex

    def _parse_over_base(self, content: dict[str, Any]) -> Namespace:
        """Read the base and then the rest, like two flags. jsonargparse would replace whole groups."""
        rest = {key: value for key, value in content.items() if key != "config"}
        parsed = Namespace()
        for source in (find_config(content["config"]), _dump_yaml(rest)):
            ActionConfigFile.apply_config(self, parsed, "config", source)
        del parsed["config"]
        return parsed

    @contextmanager
    def _opening(self, path: str | os.PathLike[str]) -> Iterator[None]:
        file = Path(os.path.realpath(os.path.expanduser(path)))
        if file in self._open_configs:
            raise ValueError("this config includes itself")
        if len(self._open_configs) == MAX_DEPTH:
            raise ValueError(f"configs may include each other at most {MAX_DEPTH} levels deep")
        self._open_configs.append(file)
        try:
            yield
        finally:
            self._open_configs.pop()
