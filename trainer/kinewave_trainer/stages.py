"""What a search reports as it goes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from kinewave_trainer.space import Choice

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Stage:
    """One step of a search: what it ended with, and the risk at its start and after each of its moves."""

    name: str
    choices: list[Choice]
    risks: list[float] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.name}: {len(self.choices)} equations, risk {self.risks[0]:.4g} -> {self.risks[-1]:.4g}"
