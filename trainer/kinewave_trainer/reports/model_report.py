"""The page that `train --report` writes."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from kinewave.decoding.scoring import Evaluation, run_evaluation
from kinewave.model.spec import MAX_LAG, Model
from kinewave.recording.data import Recording
from kinewave_trainer.methods.method import Stage
from kinewave_trainer.reports.days import accuracy_by_day, changed_electrodes, electrode_changes, electrode_ratios
from kinewave_trainer.reports.page import BLUE, GREY, styled, write_page
from kinewave_trainer.training import Training

_SHOWN_S = 30
_SHOWN_DIMENSIONS = 8
_LETTERS = {"identity": "", "sqrt": "s", "square": "q", "ace": "a", "spline": "p", "per_event": "e"}


def _traces(test: Evaluation, outputs: Sequence[str], bin_s: float) -> Figure:
    first = int(np.isfinite(test.truth[:, 0]).argmax())
    shown = slice(first, first + round(_SHOWN_S / bin_s))
    time_s, names = np.arange(len(test.truth))[shown] * bin_s, outputs[:_SHOWN_DIMENSIONS]
    drawing = Figure(figsize=(11, 0.7 + 1.3 * len(names)), layout="constrained")
    panels = drawing.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for dimension, (axes, name) in enumerate(zip(panels, names, strict=True)):
        axes.plot(time_s, test.truth[shown, dimension], color=GREY, linewidth=1.6, label="true")
        axes.plot(time_s, test.values[shown, dimension], color=BLUE, linewidth=0.9, label="decoded")
        axes.set_ylabel(name)
        axes.margins(x=0)
    panels[-1].set_xlabel("time (s)")
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return drawing


def _risk(stages: Sequence[Stage]) -> Figure:
    """Give each stage one unit of width, however many moves it made."""
    drawing = Figure(figsize=(11, 3.6), layout="constrained")
    axes = drawing.subplots()
    for index, stage in enumerate(stages):
        at = index + np.linspace(0.08, 0.92, len(stage.risks))
        axes.plot(at, stage.risks, color=BLUE, marker="o", markevery=[-1], markersize=3)
        axes.axvspan(index, index + 1, color="#f3f5f7" if index % 2 else "white", zorder=0)
    labels = [f"{stage.name} ({len(stage.equations)})" for stage in stages]
    axes.set_xticks(np.arange(len(stages)) + 0.5, labels, rotation=35, ha="right", rotation_mode="anchor")
    axes.set(xlim=(0, len(stages)), xlabel="stage (equations at its end)", ylabel="risk")
    return drawing


def _elimination(stage: Stage, model: Model) -> Figure:
    """Plot the risk as equations are taken out, and what each electrode's remaining ones are worth."""
    drawing = Figure(figsize=(11, 3.2), layout="constrained")
    path, bars = drawing.subplots(1, 2, width_ratios=(1, 2.4))
    path.plot(stage.sizes, stage.risks, color=BLUE, marker="o", markersize=3)
    path.set(xlabel="equations left", ylabel="risk")
    path.invert_xaxis()
    _, electrode = np.unique([one.electrode for one in stage.equations], return_inverse=True)
    worth = np.bincount(electrode, stage.contributions) * 100 / stage.risks[-1]
    names = [channel for channel, _ in sorted({(one.channel, one.unit or 0) for one in model.header.signals})]
    bars.bar(names[: len(worth)], worth[: len(names)], color=BLUE)
    bars.set(xlabel="electrode", ylabel="contribution (% of the risk)")
    return drawing


def _cell(equations: list[dict[str, Any]]) -> dict[str, str]:
    lag = float(np.mean([equation["lag"] for equation in equations]))
    colour = to_hex(colormaps["Blues"](0.2 + 0.7 * min(lag / MAX_LAG, 1)))
    only = equations[0]
    return {
        "text": f"{only['lag']}{_LETTERS[only['transform']]}" if len(equations) == 1 else f"×{len(equations)}",
        "title": "\n".join(", ".join(f"{key} {value}" for key, value in one.items()) for one in equations),
        "style": f"background:{colour};color:{'white' if lag > MAX_LAG / 2 else 'black'}",
    }


def _grid(model: dict[str, Any]) -> dict[str, Any]:
    grouped = defaultdict(list)
    for equation in model["equations"]:
        details = dict(equation)
        grouped[details.pop("channel"), details.pop("family")].append(details)
    families = sorted({family for _, family in grouped}, key=lambda family: (family != "count", family))
    cells = {key: _cell(equations) for key, equations in grouped.items()}
    return {"channels": model["channels"], "families": families, "cells": cells}


def write_model_report(path: Path, training: Training, recordings: Sequence[Recording], warnings: list[str]) -> None:
    """Write traces, the search's risk, the map of equations and the channels set aside."""
    model = training.model.describe()
    names, ratios = [recording.name for recording in recordings], electrode_ratios(training)
    pruned = next((stage for stage in training.stages if stage.sizes), None)
    test = training.test or run_evaluation(training.model, recordings[0])
    with styled():
        write_page(
            path,
            "model.html",
            model=model,
            names=names,
            by_day=accuracy_by_day(training, names) if training.test and (ratios or training.earlier) else None,
            changes=electrode_changes(ratios, model["channels"], names) if ratios else None,
            changed=changed_electrodes(ratios, model["channels"]),
            elimination=pruned and _elimination(pruned, training.model),
            warnings=warnings,
            set_aside=model["provenance"]["set_aside"],
            traces=_traces(test, model["outputs"], model["bin_ms"] / 1000),
            risk=_risk(training.stages) if training.stages else None,
            grid=_grid(model),
        )
