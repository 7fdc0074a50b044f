"""What makes a figure fit for a paper: embedded TrueType, and mathematics only where it is meant."""

import re
import textwrap
from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

#: A formula has no space just inside its dollars and no digit after them, which tells it from two prices.
_FORMULA = re.compile(r"((?<!\\)\$(?!\s)[^$\n]+(?<![\s\\])\$(?!\d))")
_BARE_DOLLAR = re.compile(r"(?<!\\)\$")
_TRUETYPE = 42


class PaperFigure(Figure):
    """A figure that is saved with TrueType fonts. Publishers refuse matplotlib's default, which is Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(
            fname, PdfPages
        ):  # It writes its fonts when it is closed, and the pages must match them.
            super().savefig(fname, **options)  # type: ignore[arg-type]
            return
        with matplotlib.rc_context({"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
            super().savefig(fname, **options)


def typeset(text: str, width: int | None = None) -> str:
    """``text`` in lines of at most ``width``, with every dollar escaped but those around valid formulas."""
    if matplotlib.rcParams["text.usetex"]:  # LaTeX knows formulas that matplotlib does not.
        return text
    # A null character stands for each space of a formula, so that no line ends inside one.
    parts = [
        part.replace(" ", "\0") if _is_formula(part) else _BARE_DOLLAR.sub(r"\\$", part)
        for part in _FORMULA.split(text)
    ]
    lines = "".join(parts).splitlines()
    if width is not None:
        lines = [textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines]
    return "\n".join(lines).replace("\0", " ")


def _is_formula(text: str) -> bool:
    if not _FORMULA.fullmatch(text):
        return False
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True
