"""Render a template to a file. Text is escaped, and figures are embedded."""

import base64
import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from kinewave.base.atomic import replacing
from kinewave.recording.accuracy import figure, score_line

BLUE, ORANGE, GREY = "#1f6fb2", "#d9771e", "#777777"
_STYLE: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "svg.hashsalt": "kinewave"}


def _embedded(drawing: Figure) -> str:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def styled() -> AbstractContextManager[None]:
    """Draw and write within this."""
    return matplotlib.rc_context(_STYLE)


def write_page(path: Path, template: str, **values: object) -> None:
    """Write a page, whole or not at all."""
    loader = PackageLoader("kinewave_trainer.reports")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"embedded": _embedded, "figure": figure, "score_line": score_line}
    with replacing(path) as scratch:
        scratch.write_text(environment.get_template(template).render(values), encoding="utf-8", errors="replace")
