"""What a training method is, and what it reports as it goes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from kinewave.model.spec import Model
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.workers import Progress, Workers


@dataclass(frozen=True)
class Stage:
    """One step of a search: what it ended with, and the risk at its start and after each of its moves."""

    name: str
    equations: list[Candidate]
    risks: list[float] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    """In an elimination, the number of equations at each of those."""
    contributions: list[float] = field(default_factory=list)
    """In an elimination, how much the risk would rise without each of the equations that are left."""

    def __str__(self) -> str:
        return f"{self.name}: {len(self.equations)} equations, risk {self.risks[0]:.4g} -> {self.risks[-1]:.4g}"


Fitted = tuple[Model, list[Stage]]
Fit = Callable[[TrainingData, Workers, Progress], Fitted]


@dataclass(frozen=True)
class Method:
    """A way to get from training data to a model."""

    summary: str
    """What it does, in a few words."""
    needs: Needs
    fit: Fit
    rival: str | None = None
    """A method that may do better on short data, and is then run too, to say so."""
