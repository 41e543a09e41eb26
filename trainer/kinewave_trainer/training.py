"""From recordings to a frozen model with its held-out score."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from kinewave.base.errors import warn
from kinewave.decoding.scoring import Evaluation
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave.recording.fingerprint import fingerprint
from kinewave_trainer.data.channel_statistics import channel_statistics
from kinewave_trainer.data.training_data import TrainingData, prepare
from kinewave_trainer.equations.candidates import basic_counts
from kinewave_trainer.methods import method_named
from kinewave_trainer.methods.basic import fit_equations
from kinewave_trainer.methods.method import Stage
from kinewave_trainer.methods.refit import refit_method, settings_for_refit
from kinewave_trainer.settings import Settings
from kinewave_trainer.workers import Progress, open_workers

_LEAST_R2 = 0.05


@dataclass(frozen=True)
class Training:
    """A model, and what a report on it needs."""

    model: Model
    stages: list[Stage]
    test: Evaluation | None
    basic_test: Evaluation | None


def _scores(test: Evaluation | None) -> dict[str, Any] | None:
    return {**test.summary(), "trials": len(test.trials)} if test else None


def _doubts_of(scores: dict[str, Any] | None) -> list[str]:
    """Return what keeps the held-out score from showing that the model is sound."""
    if scores is None:
        return ["nothing was held out, so it has no score"]
    if scores["r2"] is None:
        doubt = "the held-out part has no movement to score the model on"
    elif scores["r2"] < _LEAST_R2:
        how = "worse" if scores["r2"] < 0 else "hardly better"
        doubt = f"the model does {how} than predicting the mean on held-out data (R2 {scores['r2']:.3f})"
    else:
        return []
    warn(doubt)
    return [doubt]


def _top_speed(prepared: TrainingData, model: Model) -> float | None:
    """Return the speed that one bin in a thousand passes, for a decoder whose estimates are smoother than that."""
    if model.header.target != "velocity" or model.header.decoder in ("ole", "wiener"):
        return None
    return float(np.quantile(np.linalg.norm(prepared.data.truth[prepared.split.rows], axis=1), 0.999))


def run_training(
    recordings: Sequence[Recording],
    settings: Settings,
    scheduler: str | None,
    progress: Progress,
    earlier: Model | None = None,
) -> Training:
    """Train, and score the model and the basic count model on the held-out part. With an earlier model, refit it."""
    if earlier:
        settings = settings_for_refit(settings, earlier)
    name, method = settings.method, method_named(settings.method)
    if earlier:
        name, method = "refit", refit_method(earlier, method.needs)
    with open_workers(scheduler) as workers:
        prepared = prepare(recordings, settings, method.needs)
        doubts = prepared.doubts()
        options = settings.paper_options if name == "paper" else []
        chosen_by = f", chosen by {', '.join(options)}" if options else ""
        progress(f"method {name}{chosen_by}: {method.summary}")
        for recording in (one for one in recordings if one.read_as):
            progress(f"{recording.name} is read with " + "; ".join(map(": ".join, recording.read_as.items())))
        size = f"{len(prepared.electrodes)} channels, {len(prepared.split.rows):,} bins"
        progress(f"{size}, best uniform lag {prepared.uniform_lag}")
        model, stages = method.fit(prepared, workers, progress)
        basic = fit_equations(prepared, basic_counts(prepared))
        test, basic_test = workers.threads.map(prepared.test, [model, basic])
    provenance = {
        "kinewave": version("kinewave"),
        "data_hashes": [fingerprint(recording) for recording in recordings],
        "method": name,
        "settings": asdict(prepared.settings),
        "training_bins": len(prepared.split.rows),
        **model.header.provenance,
        "refit_of": earlier and earlier.id,
        "acquisition": dict(recordings[-1].acquisition),
        "units": recordings[-1].units.get(model.header.target),
        "uniform_lag": prepared.uniform_lag,
        "channels": channel_statistics(prepared),
        "set_aside": prepared.set_aside,
        "validation_risk": stages[-1].risks[-1] if stages and np.isfinite(stages[-1].risks[-1]) else None,
        "top_speed": _top_speed(prepared, model),
        "doubts": doubts + _doubts_of(_scores(test)),
        "test": _scores(test),
        "basic_test": _scores(basic_test),
    }
    return Training(freeze(replace(model.header, provenance=provenance), model.matrices), stages, test, basic_test)


def train(
    recordings: Recording | Sequence[Recording],
    settings: Settings | None = None,
    *,
    refit: Model | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Model:
    """Search for, fit and freeze a model. Its scores are in `describe()["provenance"]`.

    `refit` skips the search, and fits that model's equations anew. `scheduler` is the address of a Dask scheduler.
    `progress` is called with a line for each step.
    """
    listed = [recordings] if isinstance(recordings, Recording) else recordings
    return run_training(listed, settings or Settings(), scheduler, progress or (lambda _: None), refit).model
