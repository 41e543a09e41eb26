"""Search the state model: hidden states, order, memory, and the noise's shrinkage, scale and slow part."""

from collections.abc import Sequence
from typing import Any

from kinewave.model.spec import MAX_STATES
from kinewave_trainer.fitting.dynamics import Hidden
from kinewave_trainer.methods.layered.scored import ScoredModel, is_real_gain

MEMORIES_S = (0.01, 0.05, 0.15, 0.5, 2.0, None)
NOISE_SCALES = (0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 8.0, 14.0, 25.0, 50.0)
SHRINKAGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
_SLOW_NOISES = (0.03, 0.15)
_MOST_SEARCHED_STATES = 16
_COST_OF_CAUTION = 0.025


def descend(scored: ScoredModel, name: str, grid: Sequence[Any]) -> ScoredModel:
    """Walk one setting along its grid for as long as the risk falls."""
    for step in (1, -1):
        at, start = grid.index(getattr(scored.model, name)), scored
        while 0 <= (at := at + step) < len(grid) and (other := scored.changed(**{name: grid[at]})).risk < scored.risk:
            scored = other
        if scored is not start:
            break
    return scored


def cautious(scored: ScoredModel) -> ScoredModel:
    """Shrink more, if that costs little: days to come are further from training than its days are from each other."""
    higher = {
        name: SHRINKAGES[min(SHRINKAGES.index(getattr(scored.model, name)) + 1, len(SHRINKAGES) - 1)]
        for name in ("shrinkage", "waveform_shrinkage")
    }
    other = scored.changed(**higher)
    return other if other.risk < (1 + _COST_OF_CAUTION) * scored.risk else scored


def tune_memory(scored: ScoredModel) -> ScoredModel:
    """A longer memory needs a larger noise scale, so the risk has a valley that one setting at a time cannot follow."""
    best = scored = descend(scored, "noise_scale", NOISE_SCALES)
    at = MEMORIES_S.index(scored.model.memory_s)
    for others in (MEMORIES_S[:at][::-1], MEMORIES_S[at + 1 :]):
        last = scored
        for memory_s in others:
            previous, last = last, descend(last.changed(memory_s=memory_s), "noise_scale", NOISE_SCALES)
            best = min(best, last, key=lambda one: one.risk)
            if last.risk > 1.003 * previous.risk:
                break
    return best


def tune_structure(scored: ScoredModel, hidden: tuple[Hidden, ...], fixed_order: bool) -> ScoredModel:
    """Give the filter more states wherever that is a real gain."""
    data = scored.validation.data
    options: list[dict[str, Any]] = [{"hidden": hidden[:size]} for size in range(1, len(hidden) + 1)]
    options += [{"order": 2}] * (not fixed_order) + [{"slow_noise": share} for share in _SLOW_NOISES]
    scored = latest = tune_memory(scored)
    for change in options:
        wanted = vars(scored.model) | change
        states = data.truth.shape[1] * ((1 + len(wanted["hidden"])) * wanted["order"] + bool(wanted["slow_noise"]))
        if states <= (MAX_STATES if fixed_order else _MOST_SEARCHED_STATES):
            # More states pay only in a filter that remembers, so each is tried from there too.
            latest = descend(scored.changed(**change, memory_s=None), "noise_scale", NOISE_SCALES)
            latest = min(
                latest,
                latest.changed(memory_s=scored.model.memory_s, noise_scale=scored.model.noise_scale),
                key=lambda one: one.risk,
            )
            scored = tune_memory(latest) if is_real_gain(scored.risks, latest.risks) else scored
    return scored
