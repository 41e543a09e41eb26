"""How long the engine takes from a message's arrival to the sending of its estimates."""

from bisect import bisect_left
from collections import deque

import numpy as np

BUCKETS_US = (10, 20, 30, 50, 75, 100, 150, 200, 300, 500, 1000, 2000, 5000, 16000)
_RECENT = 4096


class Latency:
    """Percentiles of the recent messages, and a histogram of them all."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self.counts = [0] * (len(BUCKETS_US) + 1)
        self.total_us = 0.0

    def add(self, microseconds: float) -> None:
        """Note one message."""
        self._recent.append(microseconds)
        self.counts[bisect_left(BUCKETS_US, microseconds)] += 1
        self.total_us += microseconds

    def percentiles_us(self) -> dict[str, float | None]:
        """Return p50, p90, p99 and the maximum; None before any message."""
        recent = np.sort(self._recent.copy())
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        return {
            name: float(recent[round(share * (len(recent) - 1))]) if len(recent) else None
            for name, share in shares.items()
        }
