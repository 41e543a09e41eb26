"""What keeps a held-out score from showing that a model is sound."""

from collections.abc import Mapping, Sequence
from typing import Any

from kinewave.base.errors import warn

Scores = dict[str, Any]

_LEAST_R2 = 0.05
_CLEAR_R2 = 0.25
"""A minute's refit is scored on a few reaches, so its interval is wide. Its prior vouches for a score like this."""
_CLEARLY_WORSE = 0.005


def _doubt(scores: Scores, has_prior: bool) -> str | None:
    r2, interval = scores["r2"], scores["r2_interval"]
    if r2 is None:
        return "the held-out part has no movement to score the model on"
    if r2 < _LEAST_R2:
        how = "worse" if r2 < 0 else "hardly better"
        return f"the model does {how} than predicting the mean on held-out data (R2 {r2:.3f})"
    if interval and interval[0] <= 0 and not (has_prior and r2 >= _CLEAR_R2):
        return f"the held-out score (R2 {r2:.3f}) could be chance: its 95% interval reaches down to {interval[0]:.3f}"
    return None


def doubts_of(
    scores: Scores | None, outputs: Sequence[str], others: Mapping[str, Scores | None], has_prior: bool
) -> list[str]:
    """Warn of a weak score, a dimension that is not decoded, or another model that does better. Return the first."""
    if scores is None:
        return ["nothing was held out, so it has no score"]
    if doubt := _doubt(scores, has_prior):
        warn(doubt)
    elif lost := [
        name for name, r2 in zip(outputs, scores["r2_per_dimension"], strict=True) if r2 is not None and r2 < _LEAST_R2
    ]:
        warn(f"the pooled score hides that the model hardly decodes {', '.join(lost)}")
    for name, other in others.items():
        if other and scores["r2"] is not None and other["r2"] > scores["r2"] + _CLEARLY_WORSE:
            warn(
                f"this model does worse on held-out data than {name} (R2 {scores['r2']:.3f} against {other['r2']:.3f})"
            )
    return [doubt] if doubt else []
