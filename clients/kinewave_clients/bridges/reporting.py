"""What a bridge says of its problems and its losses."""

import time
from collections import Counter

from kinewave.base.errors import warn

_REPORT_S = 5.0


class Reporter:
    """The base of both forwarders."""

    def __init__(self) -> None:
        self._reported: dict[str, float] = {}
        self._lost: Counter[str] = Counter()

    def report(self, problem: str, more: str = "") -> None:
        """Warn, but not of the same problem every few milliseconds."""
        if time.monotonic() > self._reported.get(problem, -_REPORT_S) + _REPORT_S:
            self._reported[problem] = time.monotonic()
            warn(problem + more)

    def lose(self, count: int, what: str) -> None:
        """Count what was lost. `what` follows a number, as in "packets were dropped"."""
        if count > 0:
            self._lost[what] += count
            self.report(what, f": {self._lost[what]:,} so far")

    def close(self) -> None:
        """Say what was lost in all."""
        if self._lost:
            warn(f"in all, {'; '.join(f'{count:,} {what}' for what, count in self._lost.items())}")
