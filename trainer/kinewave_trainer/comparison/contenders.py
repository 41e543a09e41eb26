"""Fit every model of the paper's two accuracy figures, and a shuffled control, on one recording."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinewave.decoding.scoring import Evaluation
from kinewave.model.spec import Model
from kinewave.recording.data import Recording
from kinewave.signals.families import waveform_factors
from kinewave_trainer.data.splits import STRETCH_NS
from kinewave_trainer.data.training_data import TrainingData, prepare
from kinewave_trainer.equations.candidates import (
    PAPER_TRANSFORMS,
    Candidate,
    basic_counts,
    families_of,
    with_first_moments,
)
from kinewave_trainer.methods import method_named
from kinewave_trainer.methods.basic import fit_equations
from kinewave_trainer.methods.method import Stage
from kinewave_trainer.methods.paper import paper_search, pruned, space_of
from kinewave_trainer.settings import Settings
from kinewave_trainer.workers import Progress, Workers

DECODERS = ("ole", "kalman")
OWN_MODELS = {"default": "layered", "dkf": "dkf"}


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

    prepared: TrainingData
    contenders: list[Contender]
    notes: list[str]


def _with_stand_in_trials(recording: Recording) -> Recording:
    segments = []
    for segment in recording.segments:
        starts = np.arange(segment.start_ns, segment.last_ns - STRETCH_NS // 2, STRETCH_NS)
        segments.append(replace(segment, trials_ns=np.column_stack([starts, starts + STRETCH_NS])))
    return replace(recording, segments=tuple(segments))


def _changed(prepared: TrainingData, **settings: str) -> TrainingData:
    return replace(prepared, settings=replace(prepared.settings, **settings))  # type: ignore[arg-type]


Entries = Iterator[tuple[str, list[Candidate]]]


def _added(prepared: TrainingData, base: str, counts: list[Candidate], moments: list[list[Candidate]]) -> Entries:
    """Add the first moment of the first feature, then of all; each as it is, and pruned."""
    validation = space_of(prepared).validation
    for label, groups in (("amplitude", moments[:1]), ("all features", moments)):
        added = [equation for group in groups for equation in group]
        yield f"{base} + {label}", [*counts, *added]
        yield f"{base} + {label}, pruned", [*counts, *pruned(validation, Stage(label, added), counts).equations]


def _main_models(prepared: TrainingData, workers: Workers) -> Entries:
    features, basic = range(len(prepared.data.inputs.features)), basic_counts(prepared)
    stages = paper_search(space_of(prepared), families_of(prepared), workers, lambda _: None)
    counts = next(stage.equations for stage in stages if stage.name == "prune count")
    yield "basic", basic
    yield "optimal count", counts
    if features:
        yield "optimal joint", stages[-1].equations
        yield from _added(prepared, "basic", basic, [with_first_moments(basic, [one]) for one in features])
        swapped = [stage.equations for stage in stages if stage.name.startswith("swap")]
        first_moments = [equations for equations in swapped if len(waveform_factors(equations[0].family)) == 1]
        yield from _added(prepared, "optimal count", counts, first_moments)


def _searched(name: str, prepared: TrainingData, workers: Workers) -> Entries:
    yield name, paper_search(space_of(prepared), families_of(prepared), workers, lambda _: None)[-1].equations


def _tested(prepared: TrainingData, name: str, model: Model, progress: Progress) -> Contender:
    test = prepared.test(model)
    assert test
    progress(f"{model.header.decoder}, {name}: {len(model.header.equations)} equations")
    return Contender(model.header.decoder, name, len(model.header.equations), test)


def _lasso(prepared: TrainingData, workers: Workers, progress: Progress) -> list[Contender]:
    return [_tested(prepared, "LASSO", method_named("wiener").fit(prepared, workers, lambda _: None)[0], progress)]


def _own(recording: Recording, settings: Settings, name: str, workers: Workers, progress: Progress) -> list[Contender]:
    """Train one of Kinewave's own models, on the same trials."""
    method = method_named(OWN_MODELS[name])
    with warnings.catch_warnings(action="ignore"):  # They have been given once.
        prepared = prepare([recording], settings, method.needs, workers.threads)
    return [_tested(prepared, name, method.fit(prepared, workers, lambda _: None)[0], progress)]


def compare(recording: Recording, settings: Settings, workers: Workers, progress: Progress) -> Comparison:
    """Run the comparison with the paper's space, split and search."""
    notes = []
    if not any(len(segment.trials_ns) for segment in recording.segments):
        recording = _with_stand_in_trials(recording)
        notes.append(f"The recording has no trials, so stretches of {STRETCH_NS / 1e9:g} s stand in for them.")
    settings, needs = replace(settings, preset="paper"), method_named("paper").needs
    prepared = prepare([recording], settings, needs, workers.threads)
    prepared.check_test_trials()
    prepared.doubts()
    variants = {f"{kind} only": _changed(prepared, transform=kind) for kind in PAPER_TRANSFORMS}
    if prepared.data.inputs.features:
        variants["shuffled control"] = replace(prepared, data=prepared.data.shuffled(settings.seed))
    else:
        notes.append("The recording has no waveforms or features, so only count models are compared.")
    if any(segment.events.unit is not None and segment.events.unit.any() for segment in recording.segments):
        variants["sorted"] = prepare([recording], replace(settings, equations="sorted"), needs, workers.threads)
    else:
        notes.append("The recording has no sort labels, so there is no sorted model.")
    decoders: tuple[str, ...] = DECODERS
    if (
        len(prepared.electrodes) <= prepared.data.truth.shape[1]
        or not prepared.data.truth[prepared.split.rows].std(axis=0).all()
    ):
        decoders = DECODERS[1:]
        notes.append("OLE is left out: it needs more channels than dimensions, and movement in each dimension.")

    def run(entries: Callable[[TrainingData, Workers], Entries], own: TrainingData) -> list[Contender]:
        return [
            _tested(own, name, fit_equations(own, equations), progress) for name, equations in entries(own, workers)
        ]

    jobs: list[Callable[[], list[Contender]]] = [partial(_lasso, prepared, workers, progress)]
    for decoder in decoders:
        jobs.append(partial(run, _main_models, _changed(prepared, decoder=decoder)))
        jobs += [
            partial(run, partial(_searched, name), _changed(one, decoder=decoder)) for name, one in variants.items()
        ]
    own = (_own(recording, settings, name, workers, progress) for name in OWN_MODELS)
    contenders, began, parts = [], time.monotonic(), len(jobs) + len(OWN_MODELS)
    for done, found in enumerate(itertools.chain(workers.together(jobs), own), 1):
        contenders += found
        left_s = (time.monotonic() - began) * (parts / done - 1)
        progress(f"{done} of {parts} searches are done; about {left_s:.0f} s are left")
    return Comparison(prepared, contenders, notes)
