"""Train on the first three of some days' recordings, and score the last 20% of each later day, beside ridge regression.

Give the `.npz` files of counts in order, with names that end in the date. The ridge baseline reads each electrode as a
causal running z-score.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import kinewave
from benchmarks.measuring import FIGURES, table
from kinewave.base.arrays import Floats
from kinewave.decoding.scoring import run_evaluation
from kinewave.model.spec import Model
from kinewave.recording.accuracy import accuracy
from kinewave.recording.data import Recording
from kinewave_trainer import Settings, train

TRAINED_DAYS, MEMORY_S, WINDOW_EDGES_MS = 3, 180, (0, 50, 100, 150, 250, 400, 600)
PENALTIES, OLD_SHARE = (0.01, 0.1, 0.3, 1.0, 3.0), 0.1


def running_mean(values: Floats, keep: float) -> Floats:
    return lfilter([1], [1, -keep], values, axis=0) / lfilter([1], [1, -keep], np.ones((len(values), 1)), axis=0)


def ridge_inputs(path: Path) -> Floats:
    """Blank artefacts, take z-scores, clip them, and average them in six windows."""
    with np.load(path) as file:
        counts, bin_ms = file["counts"].astype(float), float(file["bin_ms"])
    sound, keep = counts.sum(axis=1) <= 6 * np.median(counts.sum(axis=1)), np.exp(-bin_ms / 1000 / MEMORY_S)
    mean, scores = running_mean(counts[sound], keep), np.zeros_like(counts)
    spread = np.sqrt(np.maximum(running_mean(counts[sound] ** 2, keep) - mean**2, 0))
    scores[sound] = np.clip((counts[sound] - mean) / (spread + 0.15), -8, 8)
    edges = [round(edge / bin_ms) for edge in WINDOW_EDGES_MS]
    windows = [lfilter(np.r_[np.zeros(a), np.ones(b - a) / (b - a)], [1], scores, axis=0) for a, b in pairwise(edges)]
    return np.hstack(windows)


class Day:
    def __init__(self, path: Path) -> None:
        self.recording = recording = kinewave.read_recording(path)
        self.bin_ns, first = recording.counts_bin_ns, recording.segments[0].start_ns // recording.counts_bin_ns
        self.truth, self.cut = recording.truth("velocity", self.bin_ns), recording.row_at(0.8, self.bin_ns)
        self.inputs, self.minute = ridge_inputs(path)[first : first + len(self.truth)], 60 * 10**9 // self.bin_ns

    def first_minute(self) -> Recording:
        return self.recording.before_row(self.minute, self.bin_ns)

    def normal(self, stop: int) -> tuple[Floats, Floats]:
        known = np.flatnonzero(np.isfinite(self.truth[:stop, 0]))
        return self.inputs[known].T @ self.inputs[known], self.inputs[known].T @ self.truth[known]

    def ridge_r2(self, weights: Floats) -> float:
        return accuracy(self.truth[self.cut :], self.inputs[self.cut :] @ weights)["r2"]

    def r2(self, model: Model) -> float:
        return run_evaluation(model, self.recording, self.cut, quiet=True).summary()["r2"]


def ridge_rows(early: Sequence[Day], later: Sequence[Day]) -> Iterator[tuple[str, list[float]]]:
    """The penalty is the one that best predicts the last training day from the others."""

    def solved(parts: Sequence[tuple[Floats, Floats]], penalty: float, towards: Floats | None = None) -> Floats:
        (gram, crossed), size = (sum(own) for own in zip(*parts, strict=True)), penalty * early[0].cut
        return np.linalg.solve(gram + size * np.eye(len(gram)), crossed + (0 if towards is None else size * towards))

    parts = [day.normal(day.cut) for day in early]
    penalty = max(PENALTIES, key=lambda one: early[-1].ridge_r2(solved(parts[:-1], one)))
    old, prior = solved(parts, penalty), [(OLD_SHARE * a / len(parts), OLD_SHARE * b / len(parts)) for a, b in parts]
    yield "Ridge, no labels", [day.ridge_r2(old) for day in later]
    refits = [solved([*prior, day.normal(day.minute)], penalty, old) for day in later]
    yield "Ridge, refit on one minute", list(map(Day.ridge_r2, later, refits))


def rows(early: Sequence[Day], later: Sequence[Day]) -> Iterator[tuple[str, list[float]]]:
    yield from ridge_rows(early, later)
    whole = Settings(test_fraction=0)
    for name, settings in {"Default": Settings(), "`dkf`": Settings(decoder="dkf")}.items():
        chained = model = train([day.recording for day in early], settings)
        yield f"{name}, no labels", [day.r2(model) for day in later]
        yield f"{name}, refit on one minute", [day.r2(train(day.first_minute(), whole, refit=model)) for day in later]
        yield (
            f"{name}, refits chained",
            [day.r2(chained := train(day.first_minute(), whole, refit=chained)) for day in later],
        )
        yield f"{name}, trained on the day", [train(day.recording, settings).held_out_r2 for day in later]


def draw(days: Sequence[str], scores: dict[str, list[float]]) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = dict(zip(("Ridge", "Default", "`dkf`"), figure.subplots(1, 3, sharey=True), strict=True))
    for name, r2 in scores.items():
        decoder, labels = name.split(", ")
        panels[decoder].plot(days, r2, marker="o", label=labels)
        panels[decoder].set_title(decoder.strip("`"))
    panels["Ridge"].set(ylabel="R²", ylim=(0, 1))
    figure.supxlabel("day", fontsize="medium")
    figure.legend(*panels["Default"].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(FIGURES / "days.png", dpi=110)


if __name__ == "__main__":
    if len(paths := list(map(Path, sys.argv[1:]))) <= TRAINED_DAYS:
        sys.exit(f"give over {TRAINED_DAYS} recordings of one array, in order")
    warnings.simplefilter("ignore")
    days, names = list(map(Day, paths)), [path.stem for path in paths[TRAINED_DAYS:]]
    scores = dict(rows(days[:TRAINED_DAYS], days[TRAINED_DAYS:]))
    table(
        ["R²", *names, "Mean"],
        ([name, *(f"{one:.2f}" for one in r2), f"{np.mean(r2):.3f}"] for name, r2 in scores.items()),
    )
    draw([name[-len("MM-DD") :] for name in names], scores)
