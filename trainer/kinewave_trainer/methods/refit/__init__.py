"""No search: an earlier model's equations, with its weights as a prior for the new data."""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import TypeAdapter

from kinewave.base.errors import KinewaveError
from kinewave.model.file import freeze
from kinewave.model.spec import Matrices, Model
from kinewave.recording.accuracy import region_sizes
from kinewave.recording.intention import slope_size
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.levelling import levelled
from kinewave_trainer.data.splits import Split, contiguous_folds, paper_split, sampled
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import Scaling, columns
from kinewave_trainer.fitting.dynamics import StateModel, observed_states
from kinewave_trainer.fitting.models import assemble, fit_formed, fit_model, rescaled_outputs
from kinewave_trainer.fitting.steering import without_hidden_states
from kinewave_trainer.fitting.widening import widened
from kinewave_trainer.methods.layered.calibration import calibrated
from kinewave_trainer.methods.layered.scored import ScoredModel
from kinewave_trainer.methods.method import Fitted, Method
from kinewave_trainer.methods.refit.inheriting import inherit, kept_equations
from kinewave_trainer.methods.refit.linear import refit_linear
from kinewave_trainer.methods.refit.network import refit_network
from kinewave_trainer.methods.refit.prior import Rows
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.settings import Settings
from kinewave_trainer.workers import Progress, Workers

_CLEARLY_BETTER = 0.85
_STATE_MODEL = TypeAdapter(StateModel)


def settings_for_refit(settings: Settings, earlier: Model) -> Settings:
    """Keep the options that a refit has a use for, and take the rest from the model."""
    header = earlier.header
    if header.decoder == "wiener":
        raise KinewaveError("only kalman, ole and dkf models can be refitted; a wiener model needs a full search")
    return Settings(
        decoder=header.decoder,
        target=header.target,
        equations="sorted"
        if earlier.needs_units
        else "joint"
        if header.inputs.features or header.inputs.binned
        else "counts",
        bin_ms=earlier.bin_ns / 1e6,
        preset="default"
        if "state_model" in header.provenance or header.tracking or header.decoder == "dkf"
        else "paper",
        **{name: getattr(settings, name) for name in ("test_fraction", "exclude", "intention", "hold_radius", "seed")},
    )


def _only(matrices: Matrices, kept: list[int]) -> Matrices:
    if matrices.loading is None or matrices.noise is None:
        return replace(matrices, weights=matrices.weights[:, kept])
    return replace(matrices, loading=matrices.loading[kept], noise=matrices.noise[np.ix_(kept, kept)])


def _afresh(
    data: Dataset, split: Split, model: StateModel, equations: list[Candidate], to_beat: float, workers: Workers
) -> Model | None:
    """Fit the equations with no prior, if that gives the folds a lower risk than this."""
    validation = make_validation(data, split, model)
    if len(equations) > validation.capacity:
        return None
    try:
        scored = ScoredModel.of(validation, EquationSet.of(validation, equations, workers.threads), workers.threads)
    except np.linalg.LinAlgError:
        return None
    if not scored.risk < to_beat:
        return None
    fitted = fit_formed(data, scored.equation_set.formed(validation), split.rows, model)
    return calibrated(fitted, scored, scored) if data.levelling else fitted


def _refit(earlier: Model, prepared: TrainingData, workers: Workers, progress: Progress) -> Fitted:
    header, data, kept = earlier.header, prepared.data, kept_equations(prepared, earlier)
    equations, stored, old = (
        list(kept.values()),
        header.provenance.get("state_model"),
        _only(earlier.matrices, list(kept)),
    )
    if _has_no_prior(earlier):
        order = None if old.prior is None else len(old.prior) // len(header.outputs)
        return fit_model(
            data, equations, prepared.split.rows, StateModel(order) if order else None, _is_per_event(earlier)
        ), []
    assert old.prior is not None
    notes, model, given = dict[str, object](), StateModel(len(old.prior) // len(old.mean)), list[Scaling]()
    if stored or header.tracking or header.decoder == "dkf":
        units = header.provenance.get("dimension_units")
        data, given = inherit(
            levelled(data, header.tracking.memory_s if header.tracking else None, units and np.array(units)),
            earlier,
            kept,
        )
        assert data.levelling
        old = rescaled_outputs(old, 1 / data.levelling.units)
        model = _STATE_MODEL.validate_python(stored or {})
        if prepared.intention and model.hidden and header.decoder == "kalman":
            old, model = without_hidden_states(old, model)
        notes = {"state_model": vars(model), "dimension_units": data.levelling.units.tolist()}
    split = sampled(prepared.split)
    values = np.empty((len(equations), len(split.rows)), np.float32)
    scalings = columns(data, equations, split.rows, values, given)[1]
    values -= (shifts := values.mean(axis=1, keepdims=True))
    scalings = [
        (mean + shift * scale, scale) for (mean, scale), shift in zip(scalings, shifts[:, 0].tolist(), strict=True)
    ]
    rows, states = (
        Rows(equations, values, split.blocks, data.inputs.bin_ns / 1e9, bool(prepared.intention)),
        observed_states(data, model)[split.rows],
    )
    if header.decoder == "dkf":
        matrices, errors, claimed = refit_network(old, header.taps, rows, data, split.rows, workers.threads)
    else:
        matrices, errors, claimed = refit_linear(old, model, rows, states - states.mean(axis=0), workers.threads)
        if fresh := _afresh(data, split, model, equations, _CLEARLY_BETTER * float(np.mean(errors**2)), workers):
            progress("the new data alone does clearly better, so the old weights are not used")
            return fresh, []
    matrices = replace(widened(matrices, region_sizes(errors, claimed)), mean=states.mean(axis=0)[: len(old.mean)])
    notes["fold_gain"] = slope_size(errors + data.truth[split.rows], data.truth[split.rows])
    fitted = assemble(data, header.decoder, list(zip(equations, scalings, strict=True)), matrices, header.taps)
    return freeze(replace(fitted.header, provenance=notes), fitted.matrices), []


def _is_per_event(earlier: Model) -> bool:
    return any(one.transform == "per_event" for one in earlier.header.equations)


def _has_no_prior(earlier: Model) -> bool:
    """OLE holds no covariance of the movement, nor a count-dependent model one of the noise, to make a prior from."""
    return earlier.header.decoder == "ole" or _is_per_event(earlier)


def refit_method(earlier: Model) -> Method:
    """Return the method that refits this model."""
    split = paper_split if _has_no_prior(earlier) else contiguous_folds
    how = "fitted anew" if _has_no_prior(earlier) else "with its weights as a prior"
    needs = Needs(lambda data, _: split(data), earlier, not _has_no_prior(earlier), earlier.push_speed or 0.0)
    return Method(f"the equations of model {earlier.id}, {how}", needs, partial(_refit, earlier))
