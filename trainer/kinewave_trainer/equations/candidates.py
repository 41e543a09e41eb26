"""The equations that a search can choose from."""

from collections.abc import Sequence
from dataclasses import dataclass

from kinewave.model.spec import MAX_LAG
from kinewave.signals.families import Family, waveform_families
from kinewave.signals.transforms import Transform
from kinewave_trainer.data.training_data import TrainingData

LAGS = MAX_LAG + 1
PAPER_TRANSFORMS: tuple[Transform, ...] = ("identity", "sqrt", "ace")


@dataclass(frozen=True)
class Candidate:
    """One equation, before it is fitted."""

    electrode: int
    family: Family
    lag: int
    transform: Transform = "identity"
    knots: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    width: int = 0
    rank: int = 0
    """The power of the feature's rank that events add, or 0 for the feature itself."""

    @property
    def signal(self) -> tuple[int, Family, int]:
        """What names its signal to a `Dataset`."""
        return self.electrode, self.family, self.rank


def basic_counts(prepared: TrainingData) -> list[Candidate]:
    """Return the basic model: each usable electrode's count at the best uniform lag, the best-fitting first."""
    return [Candidate(electrode, (), prepared.uniform_lag) for electrode in prepared.electrodes]


def with_first_moments(counts: Sequence[Candidate], features: Sequence[int]) -> list[Candidate]:
    """Return the first moment of each feature at each count equation's lag, untransformed."""
    return [Candidate(count.electrode, (feature,), count.lag) for feature in features for count in counts]


def families_of(prepared: TrainingData) -> list[Family]:
    """Return the waveform families that the settings admit."""
    return waveform_families(
        len(prepared.data.inputs.features), prepared.settings.moments, prepared.settings.cross_moments
    )
