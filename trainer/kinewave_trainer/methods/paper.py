"""The stepwise search of Matano and Ventura."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.offline import decode_segments, join_estimates
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave.recording.accuracy import region_sizes
from kinewave.signals.families import Family, family_name
from kinewave.signals.transforms import Transform
from kinewave_trainer.algebra import whiten
from kinewave_trainer.data.splits import paper_split
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import LAGS, PAPER_TRANSFORMS, Candidate, basic_counts, families_of
from kinewave_trainer.equations.pool import CandidatePool
from kinewave_trainer.fitting.models import fit_model
from kinewave_trainer.fitting.widening import widened
from kinewave_trainer.methods.basic import fit_equations, state_model_of
from kinewave_trainer.methods.method import Fitted, Method, Stage
from kinewave_trainer.risk.cross_validation import CrossValidation, make_validation
from kinewave_trainer.risk.pruning import prune
from kinewave_trainer.risk.selection import Memo, Selection
from kinewave_trainer.workers import Progress, Workers, checkpoint

_LEAST_GAIN = 1e-9
"""Below this share of the risk, a gain is rounding, and two equal candidates could swap for ever."""


@dataclass(frozen=True)
class Space:
    """What a search starts from and may use."""

    validation: CrossValidation
    basic: list[Candidate]
    transforms: tuple[Transform, ...] = PAPER_TRANSFORMS
    lacking: frozenset[tuple[int, Family]] = frozenset()
    """The electrodes on which a family is not usable."""


def swap_family(space: Space, family: Family) -> Stage:
    """With this family alone, swap each electrode's equation for its best until none changes."""
    validation = space.validation
    data, rows = validation.data, validation.split.rows
    name = f"swap {family_name(family, data.inputs.family_names)}"
    fit_rows = validation.split.fit_rows(validation.split.validated[0])
    whitened = whiten(data.truth[fit_rows])
    pools = {
        basic.electrode: CandidatePool(data, basic.electrode, family, space.transforms, fit_rows, whitened)
        for basic in space.basic[: validation.capacity]
        if (basic.electrode, family) not in space.lacking
    }
    lag = space.basic[0].lag
    starts = [next(equation for equation in pool.equations if equation.lag == lag) for pool in pools.values()]
    if not any(np.nanstd(data.signal(electrode, family)[fit_rows]) for electrode in pools):
        return Stage(name, [], [np.inf])
    selection = Selection(validation, starts)
    risks = [float(selection.risk().mean())]
    selection.narrow()
    size = len(selection.slots)
    memos: list[Memo | None] = [None] * size
    new = np.empty((len(rows), LAGS * len(space.transforms)), selection.columns.dtype)
    slot = unchanged = 0
    while unchanged < size:
        checkpoint()
        present = selection.slots[slot]
        assert present
        pool = pools[present.electrode]
        pool.fill(rows, new)
        memo = memos[slot] = selection.recall(new, memos[slot], slot)
        found = selection.swap_risks(slot, new, memo.sums).mean(axis=0)
        best = int(found.argmin())
        unchanged += 1
        if pool.equations[best] != present and found[best] < risks[-1] * (1 - _LEAST_GAIN):
            selection.put(slot, pool.equations[best], new, memo.sums, best)
            risks.append(float(found[best]))
            unchanged = 1
        slot = (slot + 1) % size
        if not slot:
            selection.refresh()
    return Stage(name, selection.equations, risks)


def pruned(
    validation: CrossValidation, stage: Stage, fixed: Sequence[Candidate] = (), threads: Executor | None = None
) -> Stage:
    """Join a stage's equations to fixed ones, and prune the former. Return those of them that survive."""
    selection = Selection(validation, [*fixed, *stage.equations], threads)
    kept = set(fixed)
    risks: list[float] = []
    prune(selection, [at for at, equation in enumerate(selection.slots) if equation not in kept], risks.append, threads)
    return Stage(stage.name, [equation for equation in selection.equations if equation not in kept], risks)


def _prune_beside(shared: tuple[CrossValidation, list[Candidate]], stage: Stage) -> Stage:
    return pruned(shared[0], replace(stage, name=stage.name.replace("swap", "join")), shared[1])


def paper_search(space: Space, families: Sequence[Family], workers: Workers, progress: Progress) -> list[Stage]:
    """Run the whole search. The last stage is the result; "prune count" is the optimal model of the first family."""
    stages: list[Stage] = []

    def finished(stage: Stage) -> Stage:
        if stage.equations or stage.risks[0] < np.inf:
            stages.append(stage)
            progress(str(stage))
        return stage

    swapped = [finished(stage) for stage in workers.map(swap_family, space, families)]
    counts = finished(pruned(space.validation, replace(swapped[0], name="prune count"), (), workers.threads))
    moments = [stage for stage in swapped[1:] if stage.equations]
    if moments:
        joined = [
            finished(stage) for stage in workers.map(_prune_beside, (space.validation, counts.equations), moments)
        ]
        survivors = [equation for stage in [counts, *joined] for equation in stage.equations]
        if (surplus := len(survivors) - space.validation.capacity) > 0:
            rank = {basic.electrode: at for at, basic in enumerate(space.basic)}
            survivors.sort(key=lambda equation: (bool(equation.family), rank[equation.electrode]))
            progress(f"no room for {surplus} waveform equations: those of the worst-fitting electrodes are left out")
        finished(pruned(space.validation, Stage("prune all", survivors), (), workers.threads))
    return stages


def space_of(prepared: TrainingData) -> Space:
    """Return the paper's space, as far as the settings allow it."""
    settings, everyone = prepared.settings, set(prepared.electrodes)
    validation = make_validation(prepared.data, prepared.split, state_model_of(settings))
    transforms = PAPER_TRANSFORMS if settings.transform == "any" else (settings.transform,)
    lacking = [(one, family) for family in families_of(prepared) for one in everyone - set(prepared.having(family))]
    return Space(validation, basic_counts(prepared), transforms, frozenset(lacking))


def _calibrated(prepared: TrainingData, equations: Sequence[Candidate]) -> Model:
    """Fit the model, with 95% regions that would have held 95% of the truth in continuous decoding.

    The search flatters the last quarter of the rows, so the errors are those of the first, under a fit on the rest.
    """
    model, data, settings = fit_equations(prepared, equations), prepared.data, prepared.settings
    held, fitted = np.split(prepared.split.rows, [len(prepared.split.rows) // 4])
    try:
        other = fit_model(data, equations, fitted, state_model_of(settings), settings.noise != "constant")
    except KinewaveError as error:
        warn(f"the covariance is not calibrated, since three quarters of the data are too few: {error}")
        return model
    stops = np.minimum(prepared.test_rows, held.max() + 1 - data.sessions[:-1]).tolist()
    parts = (one.before_row(stop, model.bin_ns) for one, stop in zip(prepared.recordings, stops, strict=True))
    found = join_estimates([decode_segments(other, part.segments) for part in parts if part.segments])
    if found.covariances is None or not len(held := held[found.usable[held]]):
        return model
    sizes = region_sizes(found.values[held] - data.truth[held], found.covariances[held])
    return freeze(model.header, widened(model.matrices, sizes))


def _fit(prepared: TrainingData, workers: Workers, progress: Progress) -> Fitted:
    stages = paper_search(space_of(prepared), families_of(prepared), workers, progress)
    return _calibrated(prepared, stages[-1].equations), stages


METHOD = Method("the stepwise search of Matano and Ventura", Needs(lambda data, _: paper_split(data)), _fit)
