"""Training data as a method gets it."""

from kinewave_trainer.data.training_data import prepare
from kinewave_trainer.methods import method_named


def prepared_for(recording, settings):
    return prepare([recording], settings, method_named(settings.method).needs)
