"""The stepwise search of Matano and Ventura."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.arrays import Ints
from kinewave.features import Family, family_name
from kinewave.transforms import Transform
from kinewave_trainer.ace import whiten
from kinewave_trainer.dataset import Dataset
from kinewave_trainer.design import Design
from kinewave_trainer.pruning import prune
from kinewave_trainer.selection import Memo, Selection
from kinewave_trainer.space import LAGS, PAPER_TRANSFORMS, Candidates, Choice, centre_and_scale, standardised
from kinewave_trainer.stages import Progress, Stage
from kinewave_trainer.workers import Workers, checkpoint

_LEAST_GAIN = 1e-9
"""Below this share of the risk, a gain is rounding, and two equal candidates could swap for ever."""


@dataclass(frozen=True)
class Space:
    """What a search starts from and may use."""

    design: Design
    basic: list[Choice]
    transforms: tuple[Transform, ...] = PAPER_TRANSFORMS


def basic_model(data: Dataset, sources: Sequence[int], rows: Ints) -> list[Choice]:
    """Return each source's count at the lag with the best mean R², the best-fitting sources first."""
    whitened = whiten(data.truth[rows])
    explained = np.zeros((len(sources), LAGS))
    lagged_rows = rows - np.arange(LAGS)[:, None]
    for index, source in enumerate(sources):
        counts = data.signal(source, ())
        lagged = standardised(counts, *centre_and_scale(counts))[lagged_rows]
        explained[index] = ((lagged @ whitened / len(rows)) ** 2).sum(axis=1) / np.maximum(lagged.var(axis=1), 1e-12)
    lag = int(explained.mean(axis=0).argmax())
    return [Choice(sources[index], (), lag) for index in np.argsort(-explained[:, lag], kind="stable")]


def swap_family(space: Space, family: Family) -> Stage:
    """With this family alone, swap each electrode's equation for its best until none changes."""
    design = space.design
    data, rows = design.data, design.split.rows
    name = f"swap {family_name(family, data.inputs.features)}"
    fit_rows = design.split.fit_rows(design.split.validated[0])
    whitened = whiten(data.truth[fit_rows])
    pools = {
        basic.source: Candidates(data, basic.source, family, space.transforms, fit_rows, whitened)
        for basic in space.basic[: design.capacity]
    }
    lag = space.basic[0].lag
    starts = [next(choice for choice in pool.choices if choice.lag == lag) for pool in pools.values()]
    if not any(np.nanstd(data.signal(source, family)[fit_rows]) for source in pools):
        return Stage(name, [], [np.inf])
    selection = Selection(design, starts)
    risks = [float(selection.risk().mean())]
    size = len(selection.places)
    memos: list[Memo | None] = [None] * size
    new = np.empty((len(rows), LAGS * len(space.transforms)))
    place = unchanged = 0
    while unchanged < size:
        checkpoint()
        present = selection.places[place]
        assert present
        pool = pools[present.source]
        pool.fill(rows, new)
        memo = memos[place] = selection.recall(new, memos[place], place)
        found = selection.swap_risks(place, new, memo.sums).mean(axis=0)
        best = int(found.argmin())
        unchanged += 1
        if pool.choices[best] != present and found[best] < risks[-1] * (1 - _LEAST_GAIN):
            selection.put(place, pool.choices[best], new, memo.sums, best)
            risks.append(float(found[best]))
            unchanged = 1
        place = (place + 1) % size
        if not place:
            selection.refresh()
    return Stage(name, selection.choices, risks)


def pruned(design: Design, stage: Stage, fixed: Sequence[Choice] = (), threads: Executor | None = None) -> Stage:
    """Join a stage's equations to fixed ones, and prune the former. Return those of them that survive."""
    selection = Selection(design, [*fixed, *stage.choices], threads)
    kept = set(fixed)
    risks: list[float] = []
    prune(selection, [at for at, choice in enumerate(selection.places) if choice not in kept], risks.append, threads)
    return Stage(stage.name, [choice for choice in selection.choices if choice not in kept], risks)


def _prune_beside(shared: tuple[Design, list[Choice]], stage: Stage) -> Stage:
    return pruned(shared[0], replace(stage, name=stage.name.replace("swap", "join")), shared[1])


def paper_search(space: Space, families: Sequence[Family], workers: Workers, progress: Progress) -> list[Stage]:
    """Run the whole search. The last stage is the result; "prune count" is the optimal count model."""
    stages: list[Stage] = []

    def finished(stage: Stage) -> Stage:
        if stage.choices or stage.risks[0] < np.inf:
            stages.append(stage)
            progress(str(stage))
        return stage

    swapped = [finished(stage) for stage in workers.map(swap_family, space, [(), *families])]
    counts = finished(pruned(space.design, replace(swapped[0], name="prune count"), (), workers.threads))
    moments = [stage for stage in swapped[1:] if stage.choices]
    if moments:
        joined = [finished(stage) for stage in workers.map(_prune_beside, (space.design, counts.choices), moments)]
        survivors = [choice for stage in [counts, *joined] for choice in stage.choices]
        if (surplus := len(survivors) - space.design.capacity) > 0:
            rank = {basic.source: place for place, basic in enumerate(space.basic)}
            survivors.sort(key=lambda choice: (bool(choice.family), rank[choice.source]))
            progress(f"no room for {surplus} waveform equations: those of the worst-fitting electrodes are left out")
        finished(pruned(space.design, Stage("prune all", survivors), (), workers.threads))
    return stages
