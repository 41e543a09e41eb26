"""From the default search, or from an earlier model's equations, to a calibrated model."""

from concurrent.futures import Executor
from dataclasses import asdict, replace

from kinewave.errors import KinewaveError
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave_trainer.design import make_design
from kinewave_trainer.dynamics import StateModel
from kinewave_trainer.fitting import assemble, fit_model
from kinewave_trainer.ledger import Ledger
from kinewave_trainer.space import Choice, columns
from kinewave_trainer.stages import Progress, Stage
from kinewave_trainer.study import Study
from kinewave_trainer.wide.calibration import calibrated
from kinewave_trainer.wide.search import Scope, Search
from kinewave_trainer.wide.trial import Trial


def _finished(model: Model, trial: Trial) -> Model:
    header = replace(model.header, provenance={"state_model": asdict(trial.model)})
    return freeze(header, calibrated(model.matrices, trial))


def _kalman(trial: Trial) -> Model:
    """Use up the trial's ledger, whose columns are most of a long recording's memory."""
    design, ledger = trial.design, trial.ledger
    return _finished(fit_model(design.data, ledger.choices, design.split.rows, trial.model, room=ledger.room), trial)


def search_wide(given: tuple[Scope, str, int], threads: Executor, progress: Progress) -> tuple[Model, list[Stage]]:
    """Search within a scope for this kind of decoder, with this seed."""
    scope, decoder, seed = given
    search = Search(scope, threads, progress)
    if decoder == "kalman":
        search.grow()
        search.tune()
        search.prune()
        return _kalman(search.best), search.stages
    from kinewave_trainer.wide.dkf import fit_dkf  # scikit-learn takes a second to import.

    search.grow(all_counts=True)
    choices, baseline_s = list(search.best.ledger.choices), search.best.model.baseline_s
    matrices, taps, trial = fit_dkf(search.best, seed)
    progress(str(stage := Stage("network", choices, [search.best.risk, trial.risk])))
    scaling = columns(scope.data, choices, scope.split.rows, out=search.best.ledger.columns)[1]
    scaled = list(zip(choices, scaling, strict=True))
    return _finished(assemble(scope.data, "dkf", scaled, matrices, baseline_s, taps), trial), [*search.stages, stage]


def refitted(study: Study, earlier: Model, threads: Executor) -> Model:
    """Fit an earlier model's equations and state model anew, leaving out electrodes that are now unusable."""
    header, data = earlier.header, study.data
    if not set(header.inputs.features) <= set(data.inputs.features):
        raise KinewaveError(f"the model to refit needs {header.inputs.payload}")
    usable = {data.sources[choice.source]: choice.source for choice in study.basic}
    choices = [
        Choice(source, signal.family, one.lag, one.transform, one.knots, one.values, one.width, signal.rank)
        for one in header.equations
        if (source := usable.get(((signal := header.signals[one.signal]).channel, signal.unit))) is not None
    ]
    if not choices:
        raise KinewaveError("the recording has no usable events on the channels of the model to refit")
    stored = header.provenance.get("state_model")
    if not stored:
        order = None if earlier.matrices.prior is None else len(earlier.matrices.prior) // len(header.outputs)
        per_event = any(one.transform == "per_event" for one in header.equations)
        rows = study.split.rows
        return fit_model(data, choices[: len(rows) // 3], rows, StateModel(order) if order else None, per_event)
    design = make_design(data, study.split, StateModel(**stored | {"hidden": tuple(stored["hidden"])}))
    return _kalman(Trial.of(design, Ledger.empty(design, len(choices)).extended(design, choices, threads), threads))
