"""Search for, fit and freeze models. The names in `__all__` are the public ones."""

from kinewave_trainer.settings import Settings
from kinewave_trainer.training import train

__all__ = ["Settings", "train"]
