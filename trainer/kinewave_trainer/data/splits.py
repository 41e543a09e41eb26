"""Which rows fit, which validate and which are held out for the test."""

from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Ints
from kinewave.base.clock import SECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import MAX_LAG
from kinewave.recording.data import Recording
from kinewave_trainer.data.dataset import Dataset

FOLDS = 4
LEAST_ROWS = 60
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


def first_test_row(recording: Recording, test_fraction: float, bin_ns: int, by_trials: bool) -> int:
    """Return the row at which the held-out end of a recording begins."""
    if not test_fraction:
        return len(recording.bins(bin_ns))
    trials = recording.trial_rows(bin_ns)
    trials = trials[trials[:, 1] > trials[:, 0]]
    trained = round(len(trials) * (1 - test_fraction))
    if by_trials and 4 <= trained < len(trials):
        return int(trials[trained, 0])
    return recording.row_at(1 - test_fraction, bin_ns)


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


def contiguous_folds(data: Dataset) -> Split:
    """Validate on each quarter in turn, decoding it continuously."""
    rows = usable_rows(data)
    edges = np.linspace(0, len(rows), FOLDS + 1).astype(int).tolist()
    restarts = np.flatnonzero(np.diff(rows) > MAX_LAG) + 1
    return Split(rows, tuple(map(slice, edges, edges[1:])), tuple(range(FOLDS)), restarts, False)
