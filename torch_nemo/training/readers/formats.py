"""Readers for IDX and ``.npz`` files. They run no code, and check a header before they trust it."""

import gzip
import math
import struct
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

MAX_ARRAY_BYTES = 16 * 2**30

_CHUNK_BYTES = 2**24
_DEFLATE_RATIO = 1032  # The most that gzip can shrink anything.
_DAMAGE = (ValueError, EOFError, struct.error, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """The array of bytes in an IDX file, gzipped or not."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if zipped else path.open("rb") as stream:
            if stream.read(4) != bytes([0, 0, 8, dimensions]):
                raise ValueError(f"it does not start as a {dimensions}-dimensional IDX file of bytes does")
            shape = struct.unpack(f">{dimensions}I", stream.read(4 * dimensions))
            size = math.prod(shape)
            _check_size(size, path.stat().st_size * (_DEFLATE_RATIO if zipped else 1))
            content = _read_up_to(stream, size + 1)
        if len(content) != size:
            raise ValueError(f"its length does not match the {size:,} bytes that its header promises")
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged: {error}. Replace it with a complete copy.") from error
    except MemoryError as error:
        raise MemoryError(f"the array in {path} does not fit") from error
    return np.frombuffer(content, np.uint8).reshape(shape)


def _read_up_to(stream: BufferedIOBase, limit: int) -> bytearray:
    """Take memory as the bytes arrive, so that a false header costs none."""
    content = bytearray()
    while chunk := stream.read(min(_CHUNK_BYTES, limit - len(content))):
        content += chunk
    return content


def read_npz(path: Path, names: Sequence[str]) -> list[np.ndarray]:
    """The named numeric arrays of an ``.npz`` file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [_read_member(archive, name) for name in names]
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}: {error}. Write it with numpy.savez and the arrays {', '.join(names)}."
        ) from error
    except MemoryError as error:
        raise MemoryError(f"the arrays in {path} do not fit") from error


def npz_names(path: Path) -> list[str]:
    """The names of the arrays, if this is a readable ``.npz`` file."""
    with suppress(OSError, *_DAMAGE):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    return []


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member = f"{name}.npy"
    if member not in archive.namelist():
        raise ValueError(f"it has no array {name}")
    with archive.open(member) as stream:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(stream)
        if dtype.kind not in "buif":
            raise ValueError(f"{name} holds {dtype}, not real numbers")
        _check_size(math.prod(shape) * dtype.itemsize, archive.getinfo(member).file_size)
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _check_size(promised: int, available: int) -> None:
    if promised > available:
        raise ValueError(f"a header promises {promised:,} bytes, more than the file holds")
    if promised > MAX_ARRAY_BYTES:
        raise ValueError(f"an array of {promised:,} bytes is over the limit of {MAX_ARRAY_BYTES:,}")
