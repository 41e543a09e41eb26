"""The default search: on continuous risk over contiguous folds, across windows, ranks and state models."""

from concurrent.futures import Executor

from kinewave_trainer.data.splits import contiguous_folds
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.methods.layered.calibration import calibrated_kalman
from kinewave_trainer.methods.layered.search import Search
from kinewave_trainer.methods.method import Fitted, Method, as_one_task
from kinewave_trainer.workers import Progress


def _search(prepared: TrainingData, threads: Executor, progress: Progress) -> Fitted:
    search = Search(prepared, threads, progress)
    search.grow()
    search.tune()
    search.prune()
    return calibrated_kalman(search.best), search.stages


NEEDS = Needs(lambda data, _: contiguous_folds(data), components=4)
METHOD = Method("layers of equations, scored on continuous decoding", NEEDS, as_one_task(_search))
