"""The shape of a waveform snippet, which a model and a stream must agree on."""

import math
from dataclasses import dataclass

MAX_SAMPLES = 1024
MAX_WIRES = 16
MAX_FEATURES = 64

NO_PAYLOAD, INT16_SNIPPETS, FLOAT32_SNIPPETS, FEATURES = range(4)
"""What a batch of events carries besides times and channels."""


@dataclass(frozen=True)
class Layout:
    """A snippet is `wires` rows of `samples` values taken at `hz`."""

    samples: int
    wires: int
    hz: float

    def __str__(self) -> str:
        return f"{self.wires} x {self.samples} samples at {self.hz:g} Hz"

    def problem(self) -> str | None:
        """Say why this layout is not usable, if it is not."""
        if not 1 <= self.samples <= MAX_SAMPLES:
            return f"a snippet must have 1 to {MAX_SAMPLES} samples, not {self.samples}"
        if not 1 <= self.wires <= MAX_WIRES:
            return f"a snippet must have 1 to {MAX_WIRES} wires, not {self.wires}"
        if not 1 <= self.hz <= 1e9:
            return f"a snippet's sampling rate must be 1 Hz to 1 GHz, not {self.hz}"
        return None

    def matches(self, other: "Layout") -> bool:
        """Compare, allowing for a rate that was rounded or measured (24414 for 24414.0625)."""
        same_shape = (self.samples, self.wires) == (other.samples, other.wires)
        return same_shape and math.isclose(self.hz, other.hz, rel_tol=1e-3)
