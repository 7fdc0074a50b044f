"""One build serves every Python from 3.10, whichever version's headers it was built with."""

import re
from pathlib import Path

import pytest

SOURCES = Path(__file__).parents[3] / "torch_nemo/backends/native/csrc"


@pytest.mark.parametrize(
    "pattern",
    [
        # The headers of 3.13 call functions that refuse the size of a `#` format on older Pythons.
        r'"[\w()|$!&*]+#[\w()|$!&*#]*"',
        # From 3.12 on, these return a constant without the reference that older Pythons will release.
        r"Py_RETURN_\w+",
    ],
)
def test_the_sources_use_nothing_whose_meaning_depends_on_the_headers(pattern):
    sources = [path.read_text() for path in SOURCES.glob("*.[ch]")]
    assert sources and not re.findall(pattern, "".join(sources))
