"""From recordings to a frozen model with its held-out score."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import warn
from kinewave.decoding.scoring import Evaluation, join_evaluations
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave.recording.accuracy import accuracy
from kinewave.recording.data import Recording
from kinewave.recording.fingerprint import fingerprint, marks
from kinewave.recording.intention import has_targets
from kinewave_trainer.data.channel_statistics import by_session, channel_statistics
from kinewave_trainer.data.training_data import TrainingData, prepare
from kinewave_trainer.doubts import doubts_of
from kinewave_trainer.equations.candidates import basic_counts
from kinewave_trainer.fitting.steering import at_full_speed
from kinewave_trainer.methods import method_named
from kinewave_trainer.methods.basic import fit_equations
from kinewave_trainer.methods.method import Method, Stage
from kinewave_trainer.methods.refit import refit_method, settings_for_refit
from kinewave_trainer.settings import Settings
from kinewave_trainer.workers import Progress, Workers, open_workers

THIS, AS_FITTED, BASIC = "this model", "before it is sped up", "the basic count model"
_SHORT_S = 300
_MOST_MARKS = 2000


@dataclass(frozen=True)
class Training:
    """A model, and what a report on it needs."""

    model: Model
    stages: list[Stage]
    test: Evaluation | None
    days: dict[str, list[Evaluation]]
    """The held-out part of each recording, under this model and under each that it is set against."""
    electrodes_by_day: Floats
    """As `by_session` gives it."""
    earlier: Model | None


def _scores(test: Evaluation | None) -> dict[str, Any] | None:
    return {**test.summary(), "trials": len(test.trials)} if test else None


def _top_speed(prepared: TrainingData, model: Model) -> float | None:
    """Return the speed that one bin in a thousand passes, for a decoder whose estimates are smoother than that."""
    if model.header.target != "velocity" or model.header.decoder in ("ole", "wiener"):
        return None
    return float(np.quantile(np.linalg.norm(prepared.data.truth[prepared.split.rows], axis=1), 0.999))


def _brisk_speed(test: Evaluation | None) -> float | None:
    return float(np.quantile(np.linalg.norm(test.values, axis=1), 2 / 3)) if test and len(test.values) else None


def _rivals(prepared: TrainingData, method: Method, workers: Workers, earlier: Model | None) -> dict[str, Model]:
    """Return the models that a new one should beat."""
    rivals = {BASIC: fit_equations(prepared, basic_counts(prepared))}
    if earlier and not earlier.needs_units:
        rivals["the model before the refit"] = earlier
    if method.rival and prepared.seconds < _SHORT_S and prepared.settings.test_fraction:
        rivals["the default decoder, which needs less data"] = method_named(method.rival).fit(
            prepared, workers, lambda _: None
        )[0]
    return rivals


def _marks(prepared: TrainingData, earlier: Model | None) -> list[Any]:
    bin_ns, parts = prepared.data.inputs.bin_ns, zip(prepared.recordings, prepared.test_rows, strict=True)
    own = [list(mark) for recording, row in parts for mark in marks(recording.before_row(row, bin_ns), bin_ns)]
    return [*(earlier.header.provenance.get("marks", []) if earlier else []), *own][-_MOST_MARKS:]


def _announce(name: str, method: Method, prepared: TrainingData, progress: Progress) -> None:
    options = prepared.settings.paper_options if name == "paper" else []
    chosen_by = f", chosen by {', '.join(options)}" if options else ""
    progress(f"method {name}{chosen_by}: {method.summary}")
    for recording in (one for one in prepared.recordings if one.read_as):
        progress(f"{recording.name} is read with " + "; ".join(map(": ".join, recording.read_as.items())))
    size = f"{len(prepared.electrodes)} channels, {len(prepared.split.rows):,} bins"
    progress(f"{size}, best uniform lag {prepared.uniform_lag}")


def run_training(
    recordings: Sequence[Recording],
    settings: Settings,
    scheduler: str | None,
    progress: Progress,
    earlier: Model | None = None,
) -> Training:
    """Train, and score the model and the basic count model on the held-out part. With an earlier model, refit it."""
    used = settings_for_refit(settings, earlier) if earlier else settings
    name, method = ("refit", refit_method(earlier)) if earlier else (settings.method, method_named(settings.method))
    if ignored := settings.ignored(used if earlier else None):
        warn(f"{', '.join(ignored)} has no effect on method {name} ({method.summary}), and is ignored")
    with open_workers(scheduler) as workers:
        prepared = prepare(recordings, used, method.needs, workers.threads)
        doubts = prepared.doubts(method.needs.has_prior)
        _announce(name, method, prepared, progress)
        model, stages = method.fit(prepared, workers, progress)
        sessions = by_session(prepared)
        known = {"channels": channel_statistics(prepared, sessions)}  # The guard needs them in the test too.
        models = {THIS: replace(model, header=replace(model.header, provenance=model.header.provenance | known))}
        models |= _rivals(prepared, method, workers, earlier)
        steers = model.header.decoder == "dkf" and used.target == "velocity" and all(map(has_targets, recordings))
        if prepared.intention or steers:  # Speed costs R², so a model is doubted or not as it was fitted.
            models = {**models, THIS: at_full_speed(models[THIS]), AS_FITTED: models[THIS]}
        days = dict(zip(models, workers.threads.map(prepared.tests, models.values()), strict=True))
    test = join_evaluations(days[THIS])
    scores = {key: _scores(join_evaluations(own)) for key, own in days.items()}
    judged = scores.pop(AS_FITTED, scores[THIS])
    risk = stages[-1].risks[-1] if stages and np.isfinite(stages[-1].risks[-1]) else None
    provenance = {
        "kinewave": version("kinewave"),
        "data_hashes": [fingerprint(recording) for recording in recordings],
        "marks": _marks(prepared, earlier),
        "method": name,
        "settings": asdict(prepared.settings),
        "training_bins": len(prepared.split.rows),
        # The search scores constant noise, which says nothing of a model with another.
        "validation_risk": risk if used.noise == "constant" else None,
        **models[THIS].header.provenance,
        "intention": prepared.intention,
        "refit_of": earlier and earlier.id,
        "acquisition": dict(recordings[-1].acquisition),
        "units": recordings[-1].units.get(model.header.target),
        "uniform_lag": prepared.uniform_lag,
        "set_aside": prepared.set_aside,
        "top_speed": _top_speed(prepared, model),
        "brisk_speed": _brisk_speed(test),
        "doubts": doubts
        + doubts_of(judged, model.outputs, {key: scores[key] for key in scores if key != THIS}, method.needs.has_prior),
        "test": scores[THIS],
        "basic_test": scores[BASIC],
        "test_by_recording": [accuracy(day.truth, day.values)["r2"] for day in days[THIS]],
    }
    frozen = freeze(replace(model.header, provenance=provenance), models[THIS].matrices)
    return Training(frozen, stages, test, days, sessions, earlier)


def train(
    recordings: Recording | Sequence[Recording],
    settings: Settings | None = None,
    *,
    refit: Model | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Model:
    """Search for, fit and freeze a model. Its scores are in `describe()["provenance"]`.

    `refit` skips the search, and takes that model as a prior. `scheduler` is the address of a Dask scheduler.
    `progress` is called with a line for each step.
    """
    listed = [recordings] if isinstance(recordings, Recording) else recordings
    return run_training(listed, settings or Settings(), scheduler, progress or (lambda _: None), refit).model
