"""Recordings made ready for a search: cut, binned, split and screened, with their test parts kept apart."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS, MILLISECOND_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.scoring import Evaluation, join_evaluations, run_evaluation
from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave.recording.intention import has_targets, measure_intention, with_intention
from kinewave.signals.families import Family, is_binned
from kinewave_trainer.data.binning import build_dataset
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.likeness import differences
from kinewave_trainer.data.screening import best_uniform_lag, check_clock, screen
from kinewave_trainer.data.splits import Split
from kinewave_trainer.settings import Settings

_ENOUGH_SECONDS = 45
"""What a minute's recording leaves to train on."""
_ENOUGH_BINS_PER_CHANNEL = 10


@dataclass(frozen=True)
class Needs:
    """How a method wants its data."""

    split: Callable[[Dataset, Settings], Split]
    waveforms: int | Model = 0
    """The number of principal components of each waveform that it may use, or the model whose features it keeps."""
    has_prior: bool = False
    least_speed: float = 0.0
    """Of an intended full push: a refit's is never below that of the model it starts from."""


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
    plain: dict[int, list[Family]]
    """For each of those, which of its count and its binned values are usable."""
    intention: dict[str, float] | None = None
    """If the truth is the intention that targets imply, how that was measured."""

    def having(self, family: Family) -> list[int]:
        """List the electrodes on which a family is usable, the best-fitting first. A waveform goes with its count."""
        return [one for one in self.electrodes if (family if is_binned(family) else ()) in self.plain[one]]

    def tests(self, model: Model) -> list[Evaluation]:
        """Decode each recording from its start, as a service would, and keep the held-out part."""
        pairs = zip(self.recordings, self.test_rows, strict=True) if self.settings.test_fraction else ()
        return [run_evaluation(model, *pair, quiet=True) for pair in pairs]

    def test(self, model: Model) -> Evaluation | None:
        """Score all the held-out parts as one."""
        return join_evaluations(self.tests(model))

    def check_test_trials(self) -> None:
        """Fail now, not after the searches, if the held-out part has too few trials to compare models on."""
        bin_ns, count = self.data.inputs.bin_ns, 0
        for recording, first in zip(self.recordings, self.test_rows, strict=True):
            known = np.isfinite(recording.truth(self.settings.target, bin_ns)[:, 0])
            count += sum(known[max(start, first) : stop].sum() > 1 for start, stop in recording.trial_rows(bin_ns))
        if count < 2:
            raise KinewaveError(f"the held-out part has {count} trial(s) with kinematics; at least 2 are needed")

    @property
    def seconds(self) -> float:
        """The time that is trained on."""
        return len(self.split.rows) * self.data.inputs.bin_ns / 1e9

    def doubts(self, has_prior: bool = False) -> list[str]:
        """Say so, here and in a warning, if there is too little data for a model to be trusted, or no truth."""
        bins, doubts = len(self.split.rows), []
        if self.seconds < _ENOUGH_SECONDS or not (has_prior or bins >= _ENOUGH_BINS_PER_CHANNEL * len(self.electrodes)):
            doubts.append(
                f"too little data: {self.seconds:.1f} s ({bins:,} bins) to train {len(self.electrodes)} channels on"
            )
            warn(f"{doubts[-1]}; the model will be unreliable, so record several minutes")
        if not self.intention and any(one.is_decoder_driven for one in self.recordings):
            doubts.append("a decoder moved the cursor, so the score shows agreement with that decoder, not accuracy")
            warn(f"{doubts[-1]}; have the rig send position and target, and train on --intention")
        return doubts


def _bin_ns(recordings: Sequence[Recording], bin_ms: float | None) -> int:
    counted = [recording.own_bin_ns for recording in recordings if recording.own_bin_ns]
    bin_ns = round(bin_ms * MILLISECOND_NS) if bin_ms else max(counted, default=DEFAULT_BIN_NS)
    for recording in recordings:
        recording.check_bins(bin_ns)
    return bin_ns


def prepare(recordings: Sequence[Recording], settings: Settings, needs: Needs, threads: Executor) -> TrainingData:
    """Do everything that comes before a search."""
    if not recordings:
        raise KinewaveError("give at least one recording to train on")
    driven = ", ".join(one.name for one in recordings if one.is_decoder_driven)
    if driven and not settings.intention and settings.target == "velocity" and all(map(has_targets, recordings)):
        warn(f"a decoder moved the cursor in {driven}, so its velocity is no truth: training on --intention instead")
        settings = replace(settings, intention=True)
    bin_ns = _bin_ns(recordings, settings.bin_ms)
    settings = replace(settings, bin_ms=bin_ns / MILLISECOND_NS)
    if settings.equations == "auto":
        bare = [recording.name for recording in recordings if not (recording.layout or recording.feature_count)]
        unbinned = [recording.name for recording in recordings if not recording.binned_layout]
        for names, what in ((bare, "waveforms"), (unbinned, "binned values")):
            if 0 < len(names) < len(recordings):
                result = ": this is a counts model" if bare and unbinned else ""
                warn(f"{', '.join(names)} has no {what}, so those of the others are not used{result}")
        settings = replace(settings, equations="counts" if bare and unbinned else "joint")
    if settings.noise != "constant" and settings.equations != "joint":
        raise KinewaveError("--noise count-dependent is a model of waveform moments, and needs --equations joint")
    for recording in recordings:
        recording.truth(settings.target, bin_ns)  # Fails with the cause if there is nothing to train on.
    by_trials = settings.preset == "paper"
    test_rows = [recording.first_test_row(settings.test_fraction, bin_ns, by_trials) for recording in recordings]
    if not all(test_rows):
        raise KinewaveError(f"--test-fraction {settings.test_fraction:g} leaves nothing to train on")
    parts = [recording.before_row(row, bin_ns) for recording, row in zip(recordings, test_rows, strict=True)]
    intention = measure_intention(parts, settings.hold_radius) if settings.intention else None
    if intention:
        intention["speed"] = max(intention["speed"], needs.least_speed)
        recordings, parts = ([with_intention(one, **intention) for one in own] for own in (recordings, parts))
    data = build_dataset(parts, settings.equations, settings.target, bin_ns, needs.waveforms, threads)
    split = needs.split(data, settings)
    for difference in differences(parts, data, settings):
        warn(difference)
    excluded = {channel: "switched off" for recording in recordings for channel in recording.switched_off}
    excluded |= {int(one): "excluded" for one in settings.exclude.split(",") if one}
    usable, set_aside = screen(data, split.fitted_rows, excluded)
    lag, electrodes = best_uniform_lag(data, usable, split.fitted_rows)
    check_clock(data, [(one, usable[one][0]) for one in electrodes], split.rows)
    return TrainingData(settings, recordings, test_rows, data, split, set_aside, lag, electrodes, usable, intention)
