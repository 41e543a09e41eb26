"""Which rows fit, which validate and which are held out for the test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Ints
from kinewave.base.clock import SECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import MAX_LAG
from kinewave_trainer.data.dataset import Dataset

FOLDS = 4
LEAST_ROWS = 60
_LARGEST_FOLD = 0.75
_MOST_SEARCHED_ROWS, _SAMPLED_STRETCH = 65_536, 2000
STRETCH_NS = 2 * SECOND_NS
"""Where there are no trials, stretches this long stand in for them: about a reach of the paper."""


@dataclass(frozen=True)
class Split:
    """R usable rows in contiguous blocks. A fold validates on one block, and fits on all the others."""

    rows: Ints
    blocks: tuple[slice, ...]
    validated: tuple[int, ...]
    """The block of each fold."""
    run_starts: Ints
    """The indices into `rows` at which the filter restarts."""
    known_start: bool
    """Whether it restarts at the true value, as in the paper, or knowing nothing, as in a service."""

    def fit_rows(self, block: int) -> Ints:
        """Return the rows that the fold which validates on this block is fitted on."""
        return np.delete(self.rows, self.blocks[block])

    @property
    def fitted_rows(self) -> Ints:
        """The rows that some fold is fitted on."""
        return self.fit_rows(self.validated[0]) if len(self.validated) == 1 else self.rows


def usable_rows(data: Dataset) -> Ints:
    """Return the rows with known kinematics and every lag."""
    rows = np.flatnonzero(np.isfinite(data.truth).all(axis=1) & (data.age >= MAX_LAG))
    if len(rows) < LEAST_ROWS:
        raise KinewaveError(f"only {len(rows)} bins have kinematics to train on; at least {LEAST_ROWS} are needed")
    if not data.truth[rows].std(axis=0).max() > 1e-12 * np.abs(data.truth[rows]).max():
        raise KinewaveError(f"the {data.target} never changes in the part that is trained on")
    return rows


def stretches(rows: Ints, bin_ns: int) -> list[Ints]:
    """Cut rows into stand-ins for trials, none of which spans a gap of more than a few bins."""
    length = max(STRETCH_NS // bin_ns, 8)
    unbroken = np.split(rows, np.flatnonzero(np.diff(rows) > MAX_LAG) + 1)
    return [part for run in unbroken for part in np.array_split(run, max(round(len(run) / length), 1))]


def paper_split(data: Dataset) -> Split:
    """Fit on the first three quarters of the trials, and validate on the rest."""
    rows = usable_rows(data)
    trials = [rows[slice(*np.searchsorted(rows, span))] for span in data.trials]
    trials = [trial for trial in trials if len(trial) > 1]
    if len(trials) < 4 or sum(map(len, trials)) < LEAST_ROWS:
        trials = [trial for trial in stretches(rows, data.inputs.bin_ns) if len(trial) > 1]
    if len(trials) < 4:
        trials = np.array_split(rows, 4)
    edges = np.cumsum([0, *map(len, trials)])
    cut = int(edges[round(len(trials) * 0.75)])
    return Split(np.concatenate(trials), (slice(0, cut), slice(cut, int(edges[-1]))), (1,), edges[:-1], True)


def _session_edges(data: Dataset, rows: Ints) -> list[int]:
    """Group sessions into folds of about one size. Return nothing if one would hold nearly all the rows."""
    edges = np.unique(np.searchsorted(rows, data.sessions))
    if len(edges) > FOLDS + 1:
        edges = np.unique(edges[np.abs(edges - np.linspace(0, len(rows), FOLDS + 1)[:, None]).argmin(axis=1)])
    sizes = np.diff(edges)
    return edges.tolist() if sizes.max() <= _LARGEST_FOLD * len(rows) and sizes.min() >= LEAST_ROWS else []


def _continuous(rows: Ints, edges: Sequence[int]) -> Split:
    restarts = np.flatnonzero(np.diff(rows) > MAX_LAG) + 1
    return Split(rows, tuple(map(slice, edges, edges[1:])), tuple(range(len(edges) - 1)), restarts, False)


def contiguous_folds(data: Dataset) -> Split:
    """Validate on each session in turn, or on each quarter of a single one, decoding it continuously."""
    rows = usable_rows(data)
    return _continuous(rows, _session_edges(data, rows) or np.linspace(0, len(rows), FOLDS + 1).astype(int).tolist())


def sampled(split: Split) -> Split:
    """Keep evenly spaced stretches of each fold, so that a search's time and memory do not grow with the data."""
    if len(split.rows) <= _MOST_SEARCHED_ROWS:
        return split
    kept, share = [], _MOST_SEARCHED_ROWS / len(split.rows)
    for block in split.blocks:
        parts = np.array_split(split.rows[block], max(round(share * (block.stop - block.start) / _SAMPLED_STRETCH), 1))
        kept.append(np.concatenate([part[: max(int(share * len(part)), LEAST_ROWS)] for part in parts]))
    return _continuous(np.concatenate(kept), np.cumsum([0, *map(len, kept)]).tolist())
