"""How far an electrode's count may stray before it has plainly failed.

An electrode's **surplus** is a running sum of its events above a ceiling rate, which never falls below 0. Its
**silence** is the same for time spent below a tenth of its usual rate. Brief peaks and pauses drain away from both,
and a fault piles up. Training measures how large each got, and a stream allows well over that.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kinewave.base.arrays import Floats

FLOOR_SHARE = 0.1
MOST_SURPLUS_A_BIN = 12.0
"""So that one bad bin, which is masked anyway, does not cost an electrode seconds."""
_SPARSE_HZ = 10.0
_UNMEASURED_SURPLUS = 96.0
_HIGH_SURPLUS = 28.0
"""With the one above: healthy motor and hippocampal arrays reached 68 and 14."""


class Allowance(NamedTuple):
    """What one electrode may do."""

    rate_hz: float
    """Its usual rate; 0 if that is unknown."""
    ceilings_hz: tuple[float, float]
    """A low one, which catches mild noise in time, and a high one, which catches gross noise at once."""
    surpluses: tuple[float, float]
    silence_s: float


def peak_hz(rate_hz: float, count_limit: float | None, bin_s: float) -> float:
    """Estimate the highest real rate from the artefact limit of a bin's count, which is three times a rare count."""
    if count_limit is None:
        return 2 * rate_hz + 30
    return max(max((count_limit / 3) ** 0.5 - 1, 0.0) ** 2 / bin_s, rate_hz)


def _ceilings_hz(rate_hz: float, highest_hz: float) -> tuple[float, float]:
    return max(highest_hz, 2 * rate_hz) + 20, 2 * highest_hz + 50


def _largest_sum(steps: Floats) -> float:
    sums = np.cumsum(np.r_[0.0, steps])
    return float((sums - np.minimum.accumulate(sums)).max())


def measure_strays(counts: Floats, count_limit: float, bin_s: float) -> dict[str, float]:
    """Return what a model stores of an electrode's counts in training."""
    rate_hz = float(counts.mean()) / bin_s if len(counts) else 0.0
    if not rate_hz:
        return {}
    highest_hz = peak_hz(rate_hz, count_limit, bin_s)
    low, high = (np.minimum(counts - hz * bin_s, MOST_SURPLUS_A_BIN) for hz in _ceilings_hz(rate_hz, highest_hz))
    surpluses = {"low_surplus": _largest_sum(low), "high_surplus": _largest_sum(high)}
    return {"peak_hz": highest_hz, **surpluses, "silence_s": _largest_sum(bin_s - counts / (FLOOR_SHARE * rate_hz))}


def allowance(trained: Mapping[str, float | None], count_limit: float | None, bin_s: float) -> Allowance:
    """Work out an electrode's allowance. One whose strays were not measured gets enough for any array that we know."""
    rate_hz = trained.get("rate_hz")
    if rate_hz is None or not 0 <= rate_hz < 1e9:
        return Allowance(0.0, (np.inf, np.inf), (np.inf, np.inf), np.inf)
    highest_hz = min(trained.get("peak_hz") or peak_hz(rate_hz, count_limit, bin_s), 1e9)
    pause_s = (highest_hz / max(rate_hz, 1e-9)) ** 2 / max(rate_hz, 1e-9)  # One that fires in bursts rests for long.
    pause_s = max(pause_s, 50 / max(rate_hz, 1e-9) if rate_hz < _SPARSE_HZ else 0.0)
    low, high, silence_s = (trained.get(name) for name in ("low_surplus", "high_surplus", "silence_s"))
    ceilings_hz = _ceilings_hz(rate_hz, highest_hz)
    if low is None or high is None or silence_s is None:
        return Allowance(rate_hz, ceilings_hz, (_UNMEASURED_SURPLUS, _HIGH_SURPLUS), max(2.0, 30 * pause_s))
    surpluses = 2 * low + 24, max(2 * high, _HIGH_SURPLUS)
    return Allowance(rate_hz, ceilings_hz, surpluses, max(1.5, 15 * pause_s, 3 * silence_s))
