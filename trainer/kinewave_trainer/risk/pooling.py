"""Add up equations' products over all the data, a piece to a task, so that no worker needs more than one piece."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.splits import Split
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import Scaling, columns
from kinewave_trainer.risk.cross_validation import CrossValidation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.workers import Workers


@dataclass(frozen=True)
class _Share:
    """The rows that one piece and one fold have in common."""

    data: Dataset
    equations: tuple[Candidate, ...]
    scalings: tuple[Scaling, ...]
    block: int
    rows: Ints
    regressors: Floats


def _products(share: _Share) -> tuple[int, Array, Floats, Floats]:
    values = np.empty((len(share.equations), len(share.rows)), np.float32)
    columns(share.data, share.equations, share.rows, values, share.scalings)
    crossed = (share.regressors.astype(np.float32) @ values.T).astype(np.float64)
    return share.block, values @ values.T, crossed, share.regressors @ share.regressors.T


def _shares(validation: CrossValidation, equation_set: EquationSet, whole: Split) -> Iterator[_Share]:
    for piece in validation.data.pieces:
        own = validation.data.only(piece)
        for block, span in enumerate(whole.blocks):
            rows = whole.rows[span][:: validation.step]
            if len(rows := rows[slice(*rows.searchsorted([piece.start, piece.stop]))]):
                given = equation_set.equations, equation_set.scalings
                yield _Share(own, *given, block, rows - piece.start, validation.regressors(rows))


def pooled(
    validation: CrossValidation, equation_set: EquationSet, whole: Split, workers: Workers
) -> tuple[CrossValidation, EquationSet]:
    """Return both, fitted on every row of the split that they hold a sample of. They validate on the same rows."""
    sums = [np.zeros(one.shape) for one in (equation_set.products, equation_set.crossed, validation.moments)]
    for block, *parts in workers.each(_products, _shares(validation, equation_set, whole)):
        for total, part in zip(sums, parts, strict=True):
            total[block] += part
    return (
        replace(validation, moments=sums[2]).refitted(validation.state_model),
        replace(equation_set, thinned=(), products=sums[0].astype(np.float32), crossed=sums[1]),
    )
