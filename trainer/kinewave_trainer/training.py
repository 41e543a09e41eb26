"""From recordings to a frozen model with its held-out score."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from kinewave.errors import KinewaveError, warn
from kinewave.features import Family
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave.recording.fingerprint import fingerprint
from kinewave.scoring import Evaluation
from kinewave_trainer.channel_statistics import channel_statistics
from kinewave_trainer.design import MOST_EQUATIONS, make_design
from kinewave_trainer.dynamics import StateModel
from kinewave_trainer.fitting import fit_model
from kinewave_trainer.paper_search import Space, paper_search
from kinewave_trainer.settings import Settings
from kinewave_trainer.space import PAPER_TRANSFORMS, Choice, waveform_families
from kinewave_trainer.stages import Progress, Stage
from kinewave_trainer.study import Study, prepare
from kinewave_trainer.wide.models import refitted, search_wide
from kinewave_trainer.wide.search import Scope
from kinewave_trainer.workers import Workers, open_workers


@dataclass(frozen=True)
class Training:
    """A model, and what a report on it needs."""

    model: Model
    stages: list[Stage]
    test: Evaluation | None
    basic_test: Evaluation | None


def state_model_of(settings: Settings) -> StateModel | None:
    """Return the paper's state equation, or None for OLE."""
    return None if settings.decoder == "ole" else StateModel(settings.ar_order or 1)


def space_of(study: Study) -> Space:
    """Return the paper's space, as far as the settings allow it."""
    settings = study.settings
    design = make_design(study.data, study.split, state_model_of(settings))
    return Space(design, study.basic, PAPER_TRANSFORMS if settings.transform == "any" else (settings.transform,))


def families_of(study: Study) -> list[Family]:
    """Return the waveform families that the settings admit."""
    return waveform_families(len(study.data.inputs.features), study.settings.moments, study.settings.cross_moments)


def with_first_moments(counts: Sequence[Choice], features: Sequence[int]) -> list[Choice]:
    """Return the first moment of each feature at each count equation's lag, untransformed."""
    return [Choice(count.source, (feature,), count.lag) for feature in features for count in counts]


def fit_choices(study: Study, choices: Sequence[Choice]) -> Model:
    """Fit equations on all the training rows, or as many of them as those can support."""
    rows, settings = study.split.rows, study.settings
    fitted = choices[: min(len(rows) // 3, MOST_EQUATIONS)]
    return fit_model(study.data, fitted, rows, state_model_of(settings), settings.noise != "constant")


def _search(study: Study, workers: Workers, progress: Progress) -> tuple[Model, list[Stage]]:
    settings, features = study.settings, len(study.data.inputs.features)
    if settings.wide:
        scope = Scope(
            study.data, study.split, sorted(one.source for one in study.basic), settings.history_ms, settings.ar_order
        )
        return workers.whole(search_wide, (scope, settings.decoder, settings.seed), progress)
    if settings.decoder == "wiener":
        from kinewave_trainer.forward.wiener import fit_wiener  # scikit-learn takes a second to import.

        model, stage = fit_wiener(study, families_of(study))
        progress(str(stage))
        return model, [stage]
    if settings.search == "none":
        return fit_choices(study, [*study.basic, *with_first_moments(study.basic, range(features))]), []
    stages = paper_search(space_of(study), families_of(study), workers, progress)
    return fit_choices(study, stages[-1].choices), stages


def _scores(test: Evaluation | None) -> dict[str, Any] | None:
    return {**test.summary(), "trials": len(test.trials)} if test else None


def _as_before(settings: Settings, earlier: Model) -> Settings:
    """Take from a model the settings that a refit cannot change."""
    header = earlier.header
    if header.decoder not in ("kalman", "ole"):
        raise KinewaveError(f"only kalman and ole models can be refitted; a {header.decoder} model needs a full search")
    equations = "sorted" if earlier.needs_units else "joint" if header.inputs.features else "counts"
    kept = {"decoder": header.decoder, "target": header.target, "equations": equations, "bin_ms": earlier.bin_ns / 1e6}
    preset = "default" if "state_model" in header.provenance else "paper"
    return replace(settings, **kept, preset=preset)  # type: ignore[arg-type]


def run_training(
    recordings: Sequence[Recording],
    settings: Settings,
    scheduler: str | None,
    progress: Progress,
    earlier: Model | None = None,
) -> Training:
    """Train, and score the model and the basic count model on the held-out part. With an earlier model, refit it."""
    if earlier:
        settings = _as_before(settings, earlier)
    with open_workers(scheduler) as workers:
        study = prepare(recordings, settings)
        study.warn_if_short()
        progress(f"{len(study.basic)} channels, {len(study.split.rows):,} bins, best uniform lag {study.basic[0].lag}")
        model, stages = (
            (refitted(study, earlier, workers.threads), []) if earlier else _search(study, workers, progress)
        )
        basic = fit_choices(study, study.basic)
        test, basic_test = workers.threads.map(study.test, [model, basic])
    provenance = {
        "kinewave": version("kinewave"),
        "data_hashes": [fingerprint(recording) for recording in recordings],
        "settings": asdict(study.settings),
        "training_bins": len(study.split.rows),
        **model.header.provenance,
        "refit_of": earlier and earlier.id,
        "uniform_lag": study.basic[0].lag,
        "channels": channel_statistics(study),
        "set_aside": study.set_aside,
        "validation_risk": stages[-1].risks[-1] if stages and np.isfinite(stages[-1].risks[-1]) else None,
        "test": (scores := _scores(test)),
        "basic_test": _scores(basic_test),
    }
    if scores and scores["r2"] is None:
        warn("the held-out part has no movement to score the model on")
    elif scores and scores["r2"] < 0:
        warn(f"the model does worse than predicting the mean on held-out data (R2 {scores['r2']:.3f})")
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
