"""The look that all figures share. Figures are drawn without pyplot, so no display is needed."""

from contextlib import AbstractContextManager

import matplotlib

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
