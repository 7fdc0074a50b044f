"""Read config files as editors save them, and refuse absurd ones before they are built."""

import codecs
import os
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace, get_loader, set_dumper, set_loader
from lightning.pytorch.cli import LightningArgumentParser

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
_MODE = "bounded_yaml"


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a config file: UTF-8, or the encoding that its byte-order mark names."""
    with open(os.path.expanduser(path), "rb") as file:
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
    """Load YAML once a scan, which builds nothing, has shown it to be within the limits."""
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
    return get_loader("yaml")(text)


set_loader(_MODE, load_yaml, exceptions=(yaml.YAMLError,))
set_dumper(_MODE, lambda data: yaml.safe_dump(data, sort_keys=False, allow_unicode=True))


class Parser(LightningArgumentParser):
    """Lightning's parser, with the readers above. It raises its errors instead of printing the usage."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "parser_mode": _MODE, "allow_abbrev": False})

    def parse_path(self, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Namespace:
        try:
            text = read_text(path)
            if not isinstance(load_yaml(text), dict):
                raise ValueError("a config must hold 'key: value' lines")
            return self.parse_string(text, path, *args, **kwargs)
        except (ValueError, yaml.YAMLError) as error:
            raise ValueError(f"{path}: {error}") from error

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex
