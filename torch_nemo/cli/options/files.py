"""Read config files as editors save them, and refuse absurd or ambiguous ones before they are built."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import get_loader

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


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a config file: UTF-8, or the encoding that its byte-order mark names."""
    with Path(path).expanduser().open("rb") as file:
        content = file.read(MAX_BYTES + 1)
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


def load_file(path: str | os.PathLike[str]) -> Any:
    """The content of a YAML or JSON file."""
    with naming(path):
        return load_yaml(read_text(path))


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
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
