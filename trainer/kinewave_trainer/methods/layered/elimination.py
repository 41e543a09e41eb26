"""Backward elimination: take out the equations whose exact rank-one scores say that they matter least."""

import math
from dataclasses import replace

import numpy as np

from kinewave_trainer.methods.layered.calibration import fold_errors
from kinewave_trainer.methods.layered.scored import ScoredModel, is_real_gain
from kinewave_trainer.methods.layered.state_search import tune_memory
from kinewave_trainer.methods.method import Stage
from kinewave_trainer.risk.cross_validation import CrossValidation
from kinewave_trainer.risk.pruning import Sweep
from kinewave_trainer.risk.selection import Selection
from kinewave_trainer.workers import checkpoint

_TRUTH_SHARE = {"velocity": 0.3, "position": 0.0}
"""Against the truth alone, elimination picks the equations whose noise happened to help in the folds. A position
changes so slowly that its folds hold too few independent errors to pick by at all."""
_MOST_RISE = 1.1
"""The folds' risk usually falls. If it rises this far, every equation that is left is needed."""
_SHARE_A_ROUND = 0.12
_TIMES_RESCORED, _LEAST_RESCORED = 3, 400
"""An equation matters more once its neighbours have gone, so after a round those that are next in line are scored
again: this many for each that is to go."""


def _against_blend(scored: ScoredModel) -> CrossValidation:
    """Score against a blend of the truth and the whole model's own estimates, which have none of its noise."""
    validation, folds = scored.validation, []
    for fold, (errors, _) in zip(validation.folds, fold_errors(scored), strict=True):
        blend = fold.runs.truth + (1 - _TRUTH_SHARE[validation.data.target]) * errors
        folds.append(replace(fold, runs=replace(fold.runs, truth=blend)))
    return replace(validation, folds=tuple(folds))


def eliminated(scored: ScoredModel, keep: int) -> tuple[ScoredModel, Stage]:
    """Return the model with this many equations, if it can spare the rest, and the path. This uses up `scored`."""
    selection = Selection(_against_blend(scored), scored.equation_set, scored.threads)
    sweep, folds = Sweep(selection, selection.filled, scored.threads), scored.validation.folds
    risks, sizes = [scored.risk], [len(sweep.slots)]
    rises = np.zeros(sizes[0])  # By slot.
    while True:
        checkpoint()
        slots = np.array(sweep.slots)
        count = min(math.ceil(_SHARE_A_ROUND * len(slots)), len(slots) - keep)
        rescored = max(_TIMES_RESCORED * count, _LEAST_RESCORED) if count > 0 and len(sizes) > 1 else None
        asked = np.sort(np.argsort(rises[slots], kind="stable")[:rescored])
        rises[slots[asked]] = sweep.risks(asked).mean(axis=0) - sweep.risk(selection.validation.folds).mean()
        if count <= 0:
            break
        sweep.remove_together(asked[np.argsort(rises[slots[asked]], kind="stable")[:count]])
        if (risk := float(sweep.risk(folds).mean())) > _MOST_RISE * risks[0]:
            break
        risks.append(risk)
        sizes.append(len(sweep.slots))
    order = np.argsort(slots)
    left = scored.of_others(scored.equation_set.only(slots[order]))
    retuned = tune_memory(left)  # Fewer windows overlap less.
    left = retuned if is_real_gain(left.risks, retuned.risks) else left
    return left, Stage("elimination", list(left.equation_set.equations), risks, sizes, rises[slots[order]].tolist())
