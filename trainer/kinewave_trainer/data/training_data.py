"""Recordings made ready for a search: cut, binned, split and screened, with their test parts kept apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS, MILLISECOND_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.scoring import Evaluation, run_evaluation
from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave_trainer.data.dataset import Dataset, build_dataset
from kinewave_trainer.data.intention import with_intention
from kinewave_trainer.data.screening import best_uniform_lag, check_clock, screen
from kinewave_trainer.data.splits import Split, first_test_row
from kinewave_trainer.settings import Settings

_ENOUGH_SECONDS = 45
"""What a minute's recording leaves to train on."""
_ENOUGH_BINS_PER_CHANNEL = 10


@dataclass(frozen=True)
class Needs:
    """How a method wants its data."""

    split: Callable[[Dataset, Settings], Split]
    components: int = 0
    """The principal components of each waveform that it may use."""


@dataclass(frozen=True)
class TrainingData:
    """`data` holds the training parts alone. Only `test` reads the rest."""

    settings: Settings
    """With nothing left to choose: `equations` and `bin_ms` are settled."""
    recordings: Sequence[Recording]
    test_rows: Sequence[int]
    """The first held-out row of each recording."""
    data: Dataset
    split: Split
    set_aside: dict[str, str]
    uniform_lag: int
    electrodes: list[int]
    """The usable ones, as indices into `data.electrodes`. The best-fitting come first."""

    def test(self, model: Model) -> Evaluation | None:
        """Decode each recording from its start, as a service would, and keep the held-out part."""
        if not self.settings.test_fraction:
            return None
        parts = [run_evaluation(model, *pair, quiet=True) for pair in zip(self.recordings, self.test_rows, strict=True)]
        return Evaluation(
            np.concatenate([part.truth for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.regions for part in parts]),
            [trial for part in parts for trial in part.trials],
        )

    def check_test_trials(self) -> None:
        """Fail now, not after the searches, if the held-out part has too few trials to compare models on."""
        bin_ns, count = self.data.inputs.bin_ns, 0
        for recording, first in zip(self.recordings, self.test_rows, strict=True):
            known = np.isfinite(recording.truth(self.settings.target, bin_ns)[:, 0])
            count += sum(known[max(start, first) : stop].sum() > 1 for start, stop in recording.trial_rows(bin_ns))
        if count < 2:
            raise KinewaveError(f"the held-out part has {count} trial(s) with kinematics; at least 2 are needed")

    def doubts(self) -> list[str]:
        """Say so, here and in a warning, if there is too little data for a model to be trusted."""
        bins = len(self.split.rows)
        seconds = bins * self.data.inputs.bin_ns / 1e9
        if seconds >= _ENOUGH_SECONDS and bins >= _ENOUGH_BINS_PER_CHANNEL * len(self.electrodes):
            return []
        doubt = f"too little data: {seconds:.1f} s ({bins:,} bins) to train {len(self.electrodes)} channels on"
        warn(f"{doubt}; the model will be unreliable, so record several minutes")
        return [doubt]


def _bin_ns(recordings: Sequence[Recording], bin_ms: float | None) -> int:
    counted = [recording.counts_bin_ns for recording in recordings if recording.counts_bin_ns]
    bin_ns = round(bin_ms * MILLISECOND_NS) if bin_ms else max(counted, default=DEFAULT_BIN_NS)
    for recording in recordings:
        recording.check_bins(bin_ns)
    return bin_ns


def prepare(recordings: Sequence[Recording], settings: Settings, needs: Needs) -> TrainingData:
    """Do everything that comes before a search."""
    if not recordings:
        raise KinewaveError("give at least one recording to train on")
    if settings.intention:
        recordings = [with_intention(recording, settings.hold_radius) for recording in recordings]
    bin_ns = _bin_ns(recordings, settings.bin_ms)
    settings = replace(settings, bin_ms=bin_ns / MILLISECOND_NS)
    if settings.equations == "auto":
        joint = all(recording.layout or recording.feature_count for recording in recordings)
        settings = replace(settings, equations="joint" if joint else "counts")
    if settings.noise != "constant" and settings.equations != "joint":
        raise KinewaveError("--noise count-dependent is a model of waveform moments, and needs --equations joint")
    for recording in recordings:
        recording.truth(settings.target, bin_ns)  # Fails with the cause if there is nothing to train on.
    by_trials = settings.preset == "paper"
    test_rows = [first_test_row(recording, settings.test_fraction, bin_ns, by_trials) for recording in recordings]
    if not all(test_rows):
        raise KinewaveError(f"--test-fraction {settings.test_fraction:g} leaves nothing to train on")
    parts = [recording.before_row(row, bin_ns) for recording, row in zip(recordings, test_rows, strict=True)]
    data = build_dataset(parts, settings.equations, settings.target, bin_ns, needs.components)
    split = needs.split(data, settings)
    excluded = {channel: "switched off" for recording in recordings for channel in recording.switched_off}
    excluded |= {int(one): "excluded" for one in settings.exclude.split(",") if one}
    usable, set_aside = screen(data, split.fitted_rows, excluded)
    lag, electrodes = best_uniform_lag(data, usable, split.fitted_rows)
    check_clock(data, electrodes, split.rows)
    return TrainingData(settings, recordings, test_rows, data, split, set_aside, lag, electrodes)
