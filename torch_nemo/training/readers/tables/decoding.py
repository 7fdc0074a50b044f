"""Find out which encoding a table was saved in."""

import codecs
import re

# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: How binary files start, and what they are.
_NOT_TEXT = {
    rb"MATLAB \d\.\d MAT-file|[\0\n\x14]\0\0\0.{8}\0{4}.\0\0\0[a-zA-Z]": (
        "a MATLAB file, which scipy.io.loadmat opens (or h5py, from version 7.3)"
    ),
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF file",
    rb"\x93NUMPY": "a NumPy array",
    rb"PAR1.*PAR1\Z": "a Parquet file",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0|\x1f\x8b": "a workbook or an archive",
    rb"\x89PNG|\xff\xd8\xff|TDSm|SQLite format|\x80[\x02-\x05]": "a binary file",
}
# Western text has single accents among plain letters. A run of them is another script, or UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc0-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


def find_encoding(content: bytes, given: str | None) -> str:
    """The encoding that a byte-order mark names, or else the given one, or else UTF-8, UTF-16 or cp1252."""
    for start, kind in _NOT_TEXT.items():
        if re.match(start, content, re.DOTALL):
            raise ValueError(
                f"this is {kind}. Save the table as CSV; or, for a time series, load it in Python and pass "
                "its inputs and outputs to torch_nemo.series.fit(u, y)"
            )
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or given or _unmarked_utf16(content[:1000])
    try:
        if not marked and given and codecs.lookup(given).name in ("utf-16", "utf-32"):
            # These names leave the byte order to a mark, and this file has none.
            is_big_endian = content[:1000:2].count(0) > content[1:1000:2].count(0) or content[:2] == bytes(2)
            encoding = codecs.lookup(given).name + ("-be" if is_big_endian else "-le")
        if encoding or not _is_utf8(content):
            content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"data.encoding is {given!r}, which is no text encoding") from error
    except UnicodeDecodeError as error:
        if encoding is None and _is_western(content):
            return "cp1252"
        before = content[: error.start].decode(encoding or "utf-8", "replace")
        line = 1 + max(before.count("\n"), before.count("\r"))
        raise ValueError(
            f"line {line} is not valid {encoding or 'UTF-8'}; save the file as UTF-8, "
            "or name its encoding, as in --data.encoding cp1251"
        ) from error
    return encoding or "utf-8"


def _is_utf8(content: bytes) -> bool:
    """Small pieces stay in the cache, which makes this several times as fast as decoding the whole."""
    pieces = (content[start : start + 65_536] for start in range(0, len(content), 65_536))
    try:
        return all(text is not None for text in codecs.iterdecode(pieces, "utf-8"))
    except UnicodeDecodeError:
        return False


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_western(content: bytes) -> bool:
    return not _NOT_WESTERN.search(content) and "\ufffd" not in content.decode("cp1252", "replace")
