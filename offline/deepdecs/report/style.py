"""How all of the report's figures look. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import io
from typing import Any

from matplotlib.figure import Figure

COLOURS = ("#999999", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31")
ACCENT, ALARM, INK = "#0072b2", "#d55e00", "#1f2933"
STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "deepdecs",
    "text.parse_math": False,  # a name with $ in it is still a name
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8ebee",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def svg(figure: Figure) -> str:
    """The same text for the same figure, ready to stand inside a page."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return buffer.getvalue()[buffer.getvalue().index("<svg") :]
