"""The look that the figures of `diagnose`, `plot` and `report` share, and turning them into files.

Figures are drawn without pyplot, so no display is needed.
"""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from acmescan.jobs.workers import side_by_side

DPI = 130
# Told apart with any colour vision. A model keeps its colour in every figure.
COLOURS = {
    "acme": "#0072B2",
    "loglinear": "#D55E00",
    "qn": "#009E73",
    "raw": "#CC79A7",
    "ancova": "#E69F00",
    "muted": "#8A9199",
}
NAMES = {
    "acme": "ACME",
    "loglinear": "log-linear",
    "qn": "quantile-normalised",
    "raw": "raw linear",
    "ancova": "log-ANCOVA",
}
MINUS_LOG_P = "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} p"
LOG2_AFC = "log\N{SUBSCRIPT TWO} aFC"
INK, PALE = "#22282E", "#C3C9CF"
MOST_VECTOR_POINTS = 5_000

# Without dates, the same results give the same file.
_METADATA: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_ONE_AT_A_TIME = threading.Lock()  # Matplotlib's style is the whole process's.


def styled() -> AbstractContextManager[None]:
    """Make and save figures inside this context."""
    return matplotlib.rc_context(
        {
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 10,
            "figure.constrained_layout.use": True,
            "font.size": 9,
            "legend.frameon": False,
            "savefig.dpi": DPI,
            "text.parse_math": False,  # IDs from the user's files may hold a $
        }
    )


def rendered(draw: Callable[[], Figure], kind: str = "png") -> bytes:
    """Draw a figure in the common style, as the contents of a png, svg or pdf file."""
    file = BytesIO()
    with _ONE_AT_A_TIME, styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # in an ID
        figure = draw()
        if kind == "png":  # `savefig` would draw it twice.
            figure.set_dpi(DPI)
            FigureCanvasAgg(figure).print_png(file)
        else:
            figure.savefig(file, format=kind, metadata=_METADATA.get(kind))
    return file.getvalue()


def rendered_together(draws: Sequence[Callable[[], Figure]], threads: int) -> list[bytes]:
    """Draw several figures as PNGs, on forked workers where there can be any."""
    if min(threads, len(draws)) < 2:
        return [rendered(draw) for draw in draws]
    with TemporaryDirectory(prefix="acmescan-") as folder:
        files = [Path(folder, f"{number}.png") for number in range(len(draws))]

        def save(number: int, _: Callable[[], bool]) -> None:
            files[number].write_bytes(rendered(draws[number]))

        with side_by_side(save, list(range(len(draws))), threads, fork=True) as finished:
            list(finished)
        return [file.read_bytes() for file in files]
