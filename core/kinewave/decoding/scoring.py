"""Score estimates against the movement that was recorded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.offline import check_fit, decode_span, join_estimates, warn_of_unusable
from kinewave.decoding.snapshot import restore_snapshot, take_snapshot
from kinewave.decoding.stream import Estimates, Stream
from kinewave.model.spec import Model
from kinewave.recording.accuracy import accuracy, r2_interval, region_sizes
from kinewave.recording.data import Recording
from kinewave.recording.fingerprint import fingerprint, has_marks
from kinewave.recording.intention import has_targets, measure_intention, with_intention

Start = tuple[int, dict[str, bytes]]


@dataclass(frozen=True)
class TrialScore:
    """One trial's mean squared errors, over its bins after the first."""

    start_s: float
    bins: int
    mse: float
    """The paper's score: the filter starts at the true value."""
    continuous_mse: float
    """The same bins, decoded as a service does."""


def _trial_scores(
    model: Model, recording: Recording, truth: Floats, continuous: Floats, starts: list[Start]
) -> list[TrialScore]:
    """Decode each trial from its true start. `starts` holds, for each segment, a row and the stream's state there."""
    stream, scores, offset = Stream(model), [], 0
    for segment, (first, snapshot) in zip(recording.segments, starts, strict=True):
        bins = segment.bins(model.bin_ns)
        reached = len(bins)
        for start, stop in segment.trial_rows(model.bin_ns).tolist():
            known = np.flatnonzero(np.isfinite(truth[offset + start : offset + stop, 0]))
            if len(known) < 2:
                continue
            start += int(known[0])
            if start + 1 < reached:  # The segment's first trial, or one that overlaps the last.
                restore_snapshot(stream, snapshot)
                reached = first
            decode_span(stream, model, segment, int(bins[0]) + reached, int(bins[0]) + start + 1)
            stream.reset(truth[offset + start])
            values = join_estimates(
                decode_span(stream, model, segment, int(bins[start + 1]), int(bins[0]) + stop)
            ).values
            reached = stop
            rows = slice(offset + start + 1, offset + stop)
            errors = (float(np.nanmean((found - truth[rows]) ** 2)) for found in (values, continuous[rows]))
            scores.append(TrialScore(int(bins[start]) * model.bin_ns / 1e9, len(known) - 1, *errors))
        offset += len(bins)
    return scores


def _decode(model: Model, recording: Recording, first_row: int) -> tuple[Estimates, list[Start]]:
    """Decode it all, and keep the stream's state where each segment's scored part begins, if that has trials."""
    stream, parts, starts = Stream(model), [], []
    for segment in recording.segments:
        bins = segment.bins(model.bin_ns)
        first = min(max(first_row, 0), len(bins))
        stream.begin(segment.start_ns)
        parts += decode_span(stream, model, segment, int(bins[0]), int(bins[0]) + first)
        starts.append((first, take_snapshot(stream) if len(segment.trials_ns) and first < len(bins) else {}))
        parts += decode_span(stream, model, segment, int(bins[0]) + first, int(bins[-1]) + 1)
        first_row -= len(bins)
    return join_estimates(parts), starts


@dataclass(frozen=True)
class Evaluation:
    """A model's estimates for a recording, beside the truth, from a given bin on."""

    truth: Floats
    values: Floats
    regions: Floats
    """Each bin's `region_sizes`; NaN with no truth or no covariance."""
    trials: list[TrialScore]
    bin_ns: int

    def summary(self) -> dict[str, Any]:
        """Return the figures that `evaluate` reports."""
        regions = self.regions[np.isfinite(self.regions)]
        weights = [trial.bins for trial in self.trials]
        return {
            **accuracy(self.truth, self.values),
            "r2_interval": r2_interval(self.truth, self.values, self.bin_ns),
            "coverage": float(np.mean(regions <= 1)) if len(regions) else None,
            "trial_mse": float(np.average([t.mse for t in self.trials], weights=weights)) if weights else None,
            "trials": [dict(vars(trial)) for trial in self.trials],
        }


def join_evaluations(parts: Sequence[Evaluation]) -> Evaluation | None:
    """Put evaluations end to end."""
    if not parts:
        return None
    columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("truth", "values", "regions"))
    truth, values, regions = columns
    return Evaluation(truth, values, regions, [trial for part in parts for trial in part.trials], parts[0].bin_ns)


def run_evaluation(model: Model, recording: Recording, first_row: int = 0, quiet: bool = False) -> Evaluation:
    """Decode all of a recording that fits the model, and keep what lies from its `first_row`th bin on."""
    truth = recording.truth(model.header.target, model.bin_ns)
    if truth.shape[1] != len(model.outputs):
        raise KinewaveError(
            f"the model decodes {len(model.outputs)} dimension(s), "
            f"but the kinematics of {recording.name} have {truth.shape[1]}"
        )
    truth[:first_row] = np.nan
    (estimates, starts), kept = _decode(model, recording, first_row), slice(first_row, None)
    if not quiet:
        warn_of_unusable(estimates, recording.name)
    values, regions = estimates.values, np.full(len(truth[kept]), np.nan)
    if estimates.covariances is not None:
        regions = region_sizes(values[kept] - truth[kept], estimates.covariances[kept])
    return Evaluation(
        truth[kept], values[kept], regions, _trial_scores(model, recording, truth, values, starts), model.bin_ns
    )


def _training_ends(model: Model, recording: Recording, test_fraction: float) -> int:
    by_trials = model.header.provenance.get("settings", {}).get("preset") == "paper"
    return recording.first_test_row(test_fraction, model.bin_ns, by_trials)


def _was_trained_on(model: Model, recording: Recording, first_row: int) -> bool:
    """Tell whether the model was trained on any of a recording, from a row on."""
    provenance = model.header.provenance
    if marks := provenance.get("marks"):
        return has_marks(recording, first_row, model.bin_ns, marks)
    is_own = fingerprint(recording) in provenance.get("data_hashes", ())
    return is_own and first_row < _training_ends(
        model, recording, provenance.get("settings", {}).get("test_fraction", 0)
    )


def evaluate(model: Model, recording: Recording, *, last_fraction: float = 1.0) -> dict[str, Any]:
    """Score continuous, causal decoding of a recording, or of its end, and each trial in it.

    On a model's own training data, the held-out end is cut, and any intention is inferred, as in training.
    """
    if not 0 < last_fraction <= 1:
        raise KinewaveError(f"the fraction to score must be above 0 and at most 1, not {last_fraction}")
    check_fit(model, recording)
    is_own, settings, first_row = _was_trained_on(model, recording, 0), model.header.provenance.get("settings", {}), 0
    if last_fraction < 1:
        is_test = is_own and last_fraction == settings.get("test_fraction")
        first_row = (
            _training_ends(model, recording, last_fraction)
            if is_test
            else recording.row_at(1 - last_fraction, model.bin_ns)
        )
    overlaps = is_own and _was_trained_on(model, recording, first_row)
    against: str = model.header.target
    if (is_own and settings.get("intention")) or (
        recording.is_decoder_driven and against == "velocity" and has_targets(recording)
    ):
        stored = model.header.provenance.get("intention") if is_own else None
        against, recording = "intention", with_intention(recording, **stored or measure_intention([recording], None))
    elif recording.is_decoder_driven:
        warn(
            f"a decoder moved the cursor in {recording.name}, so this scores agreement with that decoder, not accuracy"
        )
    scores = run_evaluation(model, recording, first_row).summary()
    if overlaps:
        warn(
            f"the model was trained on this recording, {recording.name}, so the score flatters it; see --last-fraction"
        )
    return scores | {"against": against, "trained_on": overlaps}
