"""Training data as a method gets it."""

from kinewave_trainer.data.training_data import prepare
from kinewave_trainer.methods import method_named
from kinewave_trainer.workers import open_workers


def prepared_for(recording, settings):
    with open_workers() as workers:
        return prepare([recording], settings, method_named(settings.method).needs, workers.threads)
