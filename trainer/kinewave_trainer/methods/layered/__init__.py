"""The default search: on continuous risk over contiguous folds, across windows, ranks and state models."""

from kinewave_trainer.data.levelling import levelled
from kinewave_trainer.data.splits import contiguous_folds
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.fitting.models import fit_formed
from kinewave_trainer.methods.layered.calibration import calibrated
from kinewave_trainer.methods.layered.elimination import eliminated
from kinewave_trainer.methods.layered.search import Search, searched_states
from kinewave_trainer.methods.method import Fitted, Method
from kinewave_trainer.workers import Progress, Workers

_KEPT_SHARE = 0.46
"""The folds' risk keeps falling as equations go, even where new data shows no gain, so it is no rule for stopping."""
_FEWEST_EQUATIONS = 8


def _fit(prepared: TrainingData, workers: Workers, progress: Progress) -> Fitted:
    data = levelled(prepared.data)
    search = Search(prepared, data, searched_states(data), workers, progress)
    search.grow()
    search.tune()

    keep = max(int(_KEPT_SHARE * len(search.best.equation_set.equations)), _FEWEST_EQUATIONS)
    left, stage = eliminated(search.best, keep)
    progress(str(stage))
    model = fit_formed(data, left.equation_set.formed(left.validation), prepared.split.rows, left.model)
    return calibrated(model, left, search.best), [*search.stages, stage]


NEEDS = Needs(lambda data, _: contiguous_folds(data), waveforms=4)
METHOD = Method("layers of equations, then backward elimination", NEEDS, _fit)
