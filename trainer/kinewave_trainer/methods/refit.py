"""No search: an earlier model's equations and state model, fitted anew."""

from concurrent.futures import Executor
from dataclasses import replace

from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Model
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.fitting.dynamics import StateModel
from kinewave_trainer.fitting.models import fit_model
from kinewave_trainer.methods.layered.calibration import calibrated_kalman
from kinewave_trainer.methods.layered.scored import ScoredModel
from kinewave_trainer.methods.method import Method
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.settings import Settings


def settings_for_refit(settings: Settings, earlier: Model) -> Settings:
    """Take from a model the settings that a refit cannot change."""
    header = earlier.header
    if header.decoder not in ("kalman", "ole"):
        raise KinewaveError(f"only kalman and ole models can be refitted; a {header.decoder} model needs a full search")
    equations = "sorted" if earlier.needs_units else "joint" if header.inputs.features else "counts"
    kept = {"decoder": header.decoder, "target": header.target, "equations": equations, "bin_ms": earlier.bin_ns / 1e6}
    preset = "default" if "state_model" in header.provenance else "paper"
    return replace(settings, **kept, preset=preset)  # type: ignore[arg-type]


def _refitted(prepared: TrainingData, earlier: Model, threads: Executor) -> Model:
    """Leave out electrodes that are now unusable."""
    header, data = earlier.header, prepared.data
    if not set(header.inputs.features) <= set(data.inputs.features):
        raise KinewaveError(f"the model to refit needs {header.inputs.payload}")
    usable = {data.electrodes[electrode]: electrode for electrode in prepared.electrodes}
    equations = [
        Candidate(electrode, signal.family, one.lag, one.transform, one.knots, one.values, one.width, signal.rank)
        for one in header.equations
        if (electrode := usable.get(((signal := header.signals[one.signal]).channel, signal.unit))) is not None
    ]
    if not equations:
        raise KinewaveError("the recording has no usable events on the channels of the model to refit")
    stored = header.provenance.get("state_model")
    if not stored:
        order = None if earlier.matrices.prior is None else len(earlier.matrices.prior) // len(header.outputs)
        per_event = any(one.transform == "per_event" for one in header.equations)
        return fit_model(data, equations, prepared.split.rows, StateModel(order) if order else None, per_event)
    validation = make_validation(data, prepared.split, StateModel(**stored | {"hidden": tuple(stored["hidden"])}))
    return calibrated_kalman(ScoredModel.of(validation, EquationSet.of(validation, equations, threads), threads))


def refit_method(earlier: Model, needs: Needs) -> Method:
    """Return the method that refits this model."""
    return Method(
        f"the equations of model {earlier.id}, fitted anew",
        needs,
        lambda prepared, workers, _: (_refitted(prepared, earlier, workers.threads), []),
    )
