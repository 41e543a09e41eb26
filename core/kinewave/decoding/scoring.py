"""Score estimates against the movement that was recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError
from kinewave.decoding.offline import check_fit, decode_segments, decode_span, join_estimates, warn_of_unusable
from kinewave.decoding.stream import Stream
from kinewave.model.spec import Model
from kinewave.recording.accuracy import accuracy, region_sizes
from kinewave.recording.data import Recording


@dataclass(frozen=True)
class TrialScore:
    """One trial's mean squared errors, over its bins after the first."""

    start_s: float
    bins: int
    mse: float
    """The paper's score: the filter starts at the true value."""
    continuous_mse: float
    """The same bins, decoded as a service does."""


def _trial_scores(model: Model, recording: Recording, truth: Floats, continuous: Floats) -> list[TrialScore]:
    stream, scores, offset = Stream(model), [], 0
    for segment in recording.segments:
        bins = segment.bins(model.bin_ns)
        reached = len(bins)
        for start, stop in segment.trial_rows(model.bin_ns).tolist():
            known = np.flatnonzero(np.isfinite(truth[offset + start : offset + stop, 0]))
            if len(known) < 2:
                continue
            start += int(known[0])
            if start + 1 < reached:  # The segment's first trial, or one that overlaps the last.
                stream.begin(segment.start_ns)
                reached = 0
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


@dataclass(frozen=True)
class Evaluation:
    """A model's estimates for a recording, beside the truth, from a given bin on."""

    truth: Floats
    values: Floats
    regions: Floats
    """Each bin's `region_sizes`; NaN with no truth or no covariance."""
    trials: list[TrialScore]

    def summary(self) -> dict[str, Any]:
        """Return the figures that `evaluate` reports."""
        regions = self.regions[np.isfinite(self.regions)]
        weights = [trial.bins for trial in self.trials]
        return {
            **accuracy(self.truth, self.values),
            "coverage": float(np.mean(regions <= 1)) if len(regions) else None,
            "trial_mse": float(np.average([t.mse for t in self.trials], weights=weights)) if weights else None,
            "trials": [dict(vars(trial)) for trial in self.trials],
        }


def run_evaluation(model: Model, recording: Recording, first_row: int = 0, quiet: bool = False) -> Evaluation:
    """Decode all of a recording that fits the model, and keep what lies from its `first_row`th bin on."""
    truth = recording.truth(model.header.target, model.bin_ns)
    if truth.shape[1] != len(model.outputs):
        raise KinewaveError(
            f"the model decodes {len(model.outputs)} dimension(s), "
            f"but the kinematics of {recording.name} have {truth.shape[1]}"
        )
    truth[:first_row] = np.nan
    estimates, kept = decode_segments(model, recording.segments), slice(first_row, None)
    if not quiet:
        warn_of_unusable(estimates, recording.name)
    values, regions = estimates.values, np.full(len(truth[kept]), np.nan)
    if estimates.covariances is not None:
        regions = region_sizes(values[kept] - truth[kept], estimates.covariances[kept])
    return Evaluation(truth[kept], values[kept], regions, _trial_scores(model, recording, truth, values))


def evaluate(model: Model, recording: Recording, *, last_fraction: float = 1.0) -> dict[str, Any]:
    """Score continuous, causal decoding of a recording, or of its end, and each trial in it."""
    if not 0 < last_fraction <= 1:
        raise KinewaveError(f"the fraction to score must be above 0 and at most 1, not {last_fraction}")
    check_fit(model, recording)
    first_row = 0 if last_fraction == 1 else recording.row_at(1 - last_fraction, model.bin_ns)
    return run_evaluation(model, recording, first_row).summary()
