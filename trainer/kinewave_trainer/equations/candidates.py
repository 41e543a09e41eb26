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
    """Return the basic model: each electrode's count, or else a binned value, at the best uniform lag."""
    return [Candidate(one, prepared.plain[one][0], prepared.uniform_lag) for one in prepared.electrodes]


def with_first_moments(counts: Sequence[Candidate], features: Sequence[int]) -> list[Candidate]:
    """Return the first moment of each feature at each count equation's lag, untransformed."""
    return [
        Candidate(count.electrode, (feature,), count.lag)
        for feature in features
        for count in counts
        if not count.family
    ]


def families_of(prepared: TrainingData) -> list[Family]:
    """Return the families that the data has and the settings admit: the plain ones, and then those of waveforms."""
    settings, data = prepared.settings, prepared.data
    moments = waveform_families(len(data.inputs.features), settings.moments, settings.cross_moments)
    return [family for family in (*data.plain_families, *moments) if prepared.having(family)]
