"""No search: every electrode, untransformed, at the best uniform lag."""

from collections.abc import Sequence
from dataclasses import replace

from kinewave.model.spec import Model
from kinewave_trainer.data.splits import paper_split
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import Candidate, basic_counts, with_first_moments
from kinewave_trainer.fitting.dynamics import StateModel
from kinewave_trainer.fitting.models import fit_model
from kinewave_trainer.methods.method import Fitted, Method
from kinewave_trainer.settings import Settings


def state_model_of(settings: Settings) -> StateModel | None:
    """Return the paper's state equation, or None for OLE."""
    return None if settings.decoder == "ole" else StateModel(settings.ar_order or 1)


def fit_equations(prepared: TrainingData, equations: Sequence[Candidate]) -> Model:
    """Fit equations on all the training rows, with the paper's state and noise models."""
    settings = prepared.settings
    return fit_model(
        prepared.data, equations, prepared.split.rows, state_model_of(settings), settings.noise != "constant"
    )


def _fit(prepared: TrainingData, *_: object) -> Fitted:
    counts = basic_counts(prepared)
    binned = [replace(one, family=family) for one in counts for family in prepared.plain[one.electrode][1:]]
    moments = with_first_moments(counts, range(len(prepared.data.inputs.features)))
    return fit_equations(prepared, [*counts, *binned, *moments]), []


METHOD = Method("no search, one lag for all", Needs(lambda data, _: paper_split(data)), _fit)
