"""Fit every model of the paper's two accuracy figures, and a shuffled control, on one recording."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave.scoring import Evaluation
from kinewave_trainer.paper_search import paper_search, pruned
from kinewave_trainer.settings import Settings
from kinewave_trainer.space import PAPER_TRANSFORMS, Choice
from kinewave_trainer.splits import STRETCH_NS
from kinewave_trainer.stages import Progress, Stage
from kinewave_trainer.study import Study, prepare
from kinewave_trainer.training import families_of, fit_choices, space_of, with_first_moments
from kinewave_trainer.workers import Workers

DECODERS = ("ole", "kalman")


@dataclass(frozen=True)
class Contender:
    """A model's result on the test trials."""

    decoder: str
    name: str
    equations: int
    test: Evaluation


@dataclass(frozen=True)
class Comparison:
    """Every model that the recording allows, and a note on each kind that it does not."""

    study: Study
    contenders: list[Contender]
    notes: list[str]


def _with_stand_in_trials(recording: Recording) -> Recording:
    segments = []
    for segment in recording.segments:
        starts = np.arange(segment.start_ns, segment.last_ns - STRETCH_NS // 2, STRETCH_NS)
        segments.append(replace(segment, trials_ns=np.column_stack([starts, starts + STRETCH_NS])))
    return replace(recording, segments=tuple(segments))


def _changed(study: Study, **settings: str) -> Study:
    return replace(study, settings=replace(study.settings, **settings))  # type: ignore[arg-type]


Entries = Iterator[tuple[str, list[Choice]]]


def _added(study: Study, base: str, counts: list[Choice], moments: list[list[Choice]]) -> Entries:
    """Add the first moment of the first feature, then of all; each as it is, and pruned."""
    design = space_of(study).design
    for label, groups in (("amplitude", moments[:1]), ("all features", moments)):
        added = [choice for group in groups for choice in group]
        yield f"{base} + {label}", [*counts, *added]
        yield f"{base} + {label}, pruned", [*counts, *pruned(design, Stage(label, added), counts).choices]


def _main_models(study: Study, workers: Workers) -> Entries:
    features = range(len(study.data.inputs.features))
    stages = paper_search(space_of(study), families_of(study), workers, lambda _: None)
    counts = next(stage.choices for stage in stages if stage.name == "prune count")
    yield "basic", study.basic
    yield "optimal count", counts
    if features:
        yield "optimal joint", stages[-1].choices
        yield from _added(study, "basic", study.basic, [with_first_moments(study.basic, [one]) for one in features])
        swapped = [stage.choices for stage in stages if stage.name.startswith("swap")]
        first_moments = [choices for choices in swapped if len(choices[0].family) == 1]
        yield from _added(study, "optimal count", counts, first_moments)


def _searched(name: str, study: Study, workers: Workers) -> Entries:
    yield name, paper_search(space_of(study), families_of(study), workers, lambda _: None)[-1].choices


def _tested(study: Study, name: str, model: Model, progress: Progress) -> Contender:
    test = study.test(model)
    assert test
    progress(f"{model.header.decoder}, {name}: {len(model.header.equations)} equations")
    return Contender(model.header.decoder, name, len(model.header.equations), test)


def _lasso(study: Study, progress: Progress) -> list[Contender]:
    from kinewave_trainer.forward.wiener import fit_wiener

    return [_tested(study, "LASSO", fit_wiener(study, families_of(study))[0], progress)]


def compare(recording: Recording, settings: Settings, workers: Workers, progress: Progress) -> Comparison:
    """Run the comparison with the paper's space, split and search."""
    notes = []
    if not any(len(segment.trials_ns) for segment in recording.segments):
        recording = _with_stand_in_trials(recording)
        notes.append(f"The recording has no trials, so stretches of {STRETCH_NS / 1e9:g} s stand in for them.")
    settings = replace(settings, preset="paper")
    study = prepare([recording], settings)
    study.check_test_trials()
    study.warn_if_short()
    variants = {f"{kind} only": _changed(study, transform=kind) for kind in PAPER_TRANSFORMS}
    if study.data.inputs.features:
        variants["shuffled control"] = replace(study, data=study.data.shuffled(settings.seed))
    else:
        notes.append("The recording has no waveforms or features, so only count models are compared.")
    if any(segment.events.unit is not None and segment.events.unit.any() for segment in recording.segments):
        variants["sorted"] = prepare([recording], replace(settings, equations="sorted"))
    else:
        notes.append("The recording has no sort labels, so there is no sorted model.")
    decoders: tuple[str, ...] = DECODERS
    if len(study.basic) <= study.data.truth.shape[1] or not study.data.truth[study.split.rows].std(axis=0).all():
        decoders = DECODERS[1:]
        notes.append("OLE is left out: it needs more channels than dimensions, and movement in each dimension.")

    def run(entries: Callable[[Study, Workers], Entries], own: Study) -> list[Contender]:
        return [_tested(own, name, fit_choices(own, choices), progress) for name, choices in entries(own, workers)]

    jobs: list[Callable[[], list[Contender]]] = [partial(_lasso, study, progress)]
    for decoder in decoders:
        jobs.append(partial(run, _main_models, _changed(study, decoder=decoder)))
        jobs += [
            partial(run, partial(_searched, name), _changed(one, decoder=decoder)) for name, one in variants.items()
        ]
    return Comparison(study, [contender for found in workers.together(jobs) for contender in found], notes)
