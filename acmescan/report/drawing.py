"""What the gene plot and the overview figures share."""

import warnings
from collections.abc import Callable
from io import BytesIO

from matplotlib.figure import Figure

from acmescan.report.style import styled

MINUS_LOG_P = "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} p"
LOG2_AFC = "log\N{SUBSCRIPT TWO} aFC"
INK, PALE = "#22282E", "#C3C9CF"
MOST_VECTOR_POINTS = 5_000

# Without dates, the same results give the same file.
_METADATA: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def rendered(draw: Callable[[], Figure], kind: str = "png") -> bytes:
    """Draw a figure in the common style, as the contents of a png, svg or pdf file."""
    file = BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # in an ID
        draw().savefig(file, format=kind, metadata=_METADATA.get(kind))
    return file.getvalue()
