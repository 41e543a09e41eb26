"""The page that `compare` writes."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from kinewave_trainer.comparison.contenders import DECODERS, Comparison
from kinewave_trainer.comparison.efficiency import efficiency, find, headlines
from kinewave_trainer.reports.page import BLUE, GREY, ORANGE, styled, write_page

_ADDED = ("amplitude", "amplitude, pruned", "all features", "all features, pruned")
_TITLES = {"ole": "OLE", "kalman": "Kalman"}

Row = tuple[str, Sequence[str], bool]
"""A benchmark, the models set against it, and whether decoding is continuous."""


def _boxes(axes: Axes, comparison: Comparison, decoder: str, row: Row) -> None:
    against, names, continuous = row
    benchmark = find(comparison, decoder, against)
    assert benchmark
    models = [model for name in names if (model := find(comparison, decoder, name))]
    found = [efficiency(model, benchmark, comparison.prepared.settings.seed, continuous) for model in models]
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    axes.boxplot(
        [one.ratios for one in found],
        tick_labels=[textwrap.fill(model.name.removeprefix(f"{against} "), 12) for model in models],
        patch_artist=True,
        widths=0.55,
        boxprops={"facecolor": "#dcebf7", "edgecolor": BLUE},
        medianprops={"color": BLUE, "linewidth": 2},
        flierprops={"markersize": 2.5, "markeredgecolor": GREY},
    )
    for at, (model, one) in enumerate(zip(models, found, strict=True), start=1):
        axes.plot([at, at], one.interval, color=ORANGE, linewidth=3, solid_capstyle="butt", zorder=3)
        label = f"{model.equations} eq.\n{one.median:.2f}"
        axes.text(at, 1.01, label, transform=axes.get_xaxis_transform(), ha="center", va="bottom", fontsize=8)
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 8 else (1, 1.2, 1.5, 2, 3, 4, 5, 7, 8.5)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("relative efficiency")
    mode = ", continuous" if continuous else ""
    axes.set_title(f"{_TITLES[decoder]}, over {against} ({benchmark.equations} eq.){mode}", pad=28, weight="bold")


def _figure(comparison: Comparison, rows: Sequence[Row]) -> Figure:
    decoders = [decoder for decoder in DECODERS if find(comparison, decoder, "basic")]
    rows = [row for row in rows if any(find(comparison, "kalman", name) for name in row[1])]
    drawing = Figure(figsize=(11, 3.7 * len(rows)), layout="constrained")
    for panels, row in zip(drawing.subplots(len(rows), len(decoders), squeeze=False), rows, strict=True):
        for axes, decoder in zip(panels, decoders, strict=True):
            _boxes(axes, comparison, decoder, row)
    return drawing


def _sections(comparison: Comparison) -> list[dict[str, object]]:
    best = "optimal joint" if find(comparison, "kalman", "optimal joint") else "optimal count"
    searched = ("optimal count", "shuffled control", "optimal joint", "sorted", "LASSO")
    sections: list[tuple[str, str, list[Row]]] = [
        (
            "Adding waveforms, pruning and searching",
            "The paper's first accuracy figure. First moments of waveform features are added to a count model: at "
            "the uniform lag for the basic one, and at their own searched lags and transforms for the optimal one. "
            "Above each box are the model's equations and its median.",
            [
                ("basic", [*(f"basic + {added}" for added in _ADDED), "optimal count", "optimal joint"], False),
                ("optimal count", [*(f"optimal count + {added}" for added in _ADDED), "optimal joint"], False),
            ],
        ),
        (
            "Forward filter, single transforms and sorted units",
            f"The paper's second accuracy figure, with the sorted model beside it. The benchmark is the {best} model.",
            [(best, ("LASSO", "identity only", "sqrt only", "ace only", "sorted"), False)],
        ),
        (
            "The shuffled control, and continuous decoding",
            "The top row starts each trial at its true value. The bottom row decodes the same trials without it.",
            [("basic", searched, False), ("basic", searched, True)],
        ),
    ]
    return [{"title": title, "caption": text, "drawing": _figure(comparison, rows)} for title, text, rows in sections]


def write_comparison_report(path: Path, comparison: Comparison, summary: dict[str, Any], warnings: list[str]) -> None:
    """Write the box plots and the tables."""
    with styled():
        write_page(
            path,
            "comparison.html",
            summary=summary,
            warnings=warnings,
            set_aside=summary["set_aside"],
            headlines=headlines(comparison),
            has_control=bool(find(comparison, "kalman", "shuffled control")),
            sections=_sections(comparison),
        )
