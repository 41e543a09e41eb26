"""Propose equations a layer at a time, and choose the state model for them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.signals.families import waveform_factors
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.splits import sampled
from kinewave_trainer.data.training_data import TrainingData
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.fitting.dynamics import HIDDEN, StateModel, observed_states
from kinewave_trainer.methods.layered import layers
from kinewave_trainer.methods.layered.scored import ScoredModel, is_real_gain
from kinewave_trainer.methods.layered.state_search import (
    NOISE_SCALES,
    SHRINKAGES,
    cautious,
    descend,
    tune_memory,
    tune_structure,
)
from kinewave_trainer.methods.method import Stage
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.risk.pooling import pooled
from kinewave_trainer.workers import Progress, Workers

_USUAL_MOST_EQUATIONS = 1600
_MOST_EQUATIONS = 4500
_TIMES_FOR_WAVEFORMS = 2.5
"""Sixteen layers get a chance to be the first, so that one must gain more than chance gives any of them."""
_FIRST_WINDOWS = 3
_LONGEST_STEP_NS = 50_000_000
_LEAST_FITTED_ROWS = 6000
_START = StateModel(memory_s=0.05, noise_scale=2.0, shrinkage=0.3, waveform_shrinkage=1.0)


def most_equations(prepared: TrainingData) -> int:
    """More would cost each live bin more than they gain, or outnumber the bins that fit them."""
    plain = sum(map(len, prepared.plain.values()))
    usual = int(_USUAL_MOST_EQUATIONS * (plain / len(prepared.electrodes)) ** 0.5)
    return max(min(max(usual, 5 * plain), _MOST_EQUATIONS, len(prepared.split.rows) // 2), plain)


def searched_states(data: Dataset) -> Floats:
    """Return the target, and every hidden state that the search may give the filter."""
    return observed_states(data, StateModel(hidden=HIDDEN[data.target]))


class Search:
    """Holds the best model so far. A step is taken only if it is a real gain."""

    def __init__(
        self, prepared: TrainingData, data: Dataset, states: Floats, workers: Workers, progress: Progress
    ) -> None:
        """`data` is the prepared data, levelled. `states` begins with `searched_states`."""
        self._data, self._split, self._settings = data, prepared.split, prepared.settings
        self._counted, self._most = sorted(prepared.having(())), most_equations(prepared)
        self._plain = [(one, family) for one, families in sorted(prepared.plain.items()) for family in families]
        self._workers, self._threads, self._progress = workers, workers.threads, progress
        self._bin_ns = data.inputs.bin_ns
        self.stages: list[Stage] = []
        most_windows = max(int(0.6 * self._most / len(self._plain)), 1)
        self._windows = layers.count_windows(self._bin_ns, self._settings.history_ms, most_windows)
        first = layers.counts(self._plain, self._windows[: min(_FIRST_WINDOWS, most_windows)])
        step = max(
            min(self._windows[0][1], _LONGEST_STEP_NS // self._bin_ns, len(self._split.rows) // _LEAST_FITTED_ROWS), 1
        )
        start = replace(_START, order=self._settings.ar_order or 1)
        validation = make_validation(data, sampled(self._split), start, states, step)
        equation_set = EquationSet.of(validation, first, self._threads, self._most, np.float32)
        self.best = ScoredModel.of(validation, equation_set, self._threads)
        self._risks = [self.best.risk]

    def _take(self, scored: ScoredModel) -> None:
        self.best = scored
        self._risks.append(scored.risk)

    def _finish(self, name: str) -> None:
        self.stages.append(Stage(name, list(self.best.equation_set.equations), self._risks))
        self._progress(str(self.stages[-1]))
        self._risks = [self.best.risk]

    def _offer(self, layer: Sequence[Candidate], *settings: str, forced: bool = False) -> bool:
        """Add a layer if it is a real gain, once these settings have been fitted to it."""
        best = self.best
        if len(best.equation_set.equations) + len(layer) > self._most:
            return False
        scored = best.of_others(best.equation_set.extended(best.validation, layer, self._threads))
        for name in settings:
            scored = descend(scored, name, NOISE_SCALES if name == "noise_scale" else SHRINKAGES)
        is_first = layer[0].rank and not self._has_waveforms
        if gained := forced or is_real_gain(best.risks, scored.risks, _TIMES_FOR_WAVEFORMS if is_first else 1.0):
            self._take(scored)
        return gained

    @property
    def _has_waveforms(self) -> bool:
        return any(waveform_factors(equation.family) for equation in self.best.equation_set.equations)

    @property
    def _reach(self) -> int:
        return max(equation.lag + equation.width for equation in self.best.equation_set.equations)

    def _add_counts(self, forced: bool) -> None:
        """Reach back a window at a time."""
        self._take(tune_memory(descend(self.best, "shrinkage", SHRINKAGES)))
        waiting: list[layers.Window] = []
        for window in self._windows[len(self.best.equation_set.equations) // len(self._plain) :]:
            waiting.append(window)
            if self._offer(layers.counts(self._plain, waiting), "noise_scale", forced=forced):
                waiting = []
            elif len(waiting) > 1:
                break
        self._finish("count windows")

    def _add_waveforms(self) -> None:
        """Offer each feature's ranks; then, if any has paid, the rest together, since their small gains may add up."""
        passed_over: list[Candidate] = []
        offers = layers.waveform_layers(self._counted, self._data.inputs, self._reach) if self._counted else {}
        gained = False
        for name, layer in offers.items():
            # Once some feature has paid, a square seldom does where its rank has not.
            is_promising = layer[0].rank == 1 or gained or not self._has_waveforms
            if gained := is_promising and self._offer(layer, *([] if self._has_waveforms else ["waveform_shrinkage"])):
                self._finish(name)
            elif len(self.best.equation_set.equations) + len(passed_over) + len(layer) <= self._most:
                passed_over += layer
        if self._has_waveforms and passed_over and self._offer(passed_over, "waveform_shrinkage"):
            self._finish("other ranks")

    def tune(self) -> None:
        """Search the state model."""
        self._take(descend(self.best, "shrinkage", SHRINKAGES))
        if self._has_waveforms:
            self._take(descend(self.best, "waveform_shrinkage", SHRINKAGES))
        if len(self._data.sessions) > 2:
            self._take(cautious(self.best))
        hidden = () if self._settings.intention else HIDDEN[self._data.target]  # See `without_hidden_states`.
        self._take(tune_structure(self.best, hidden, fixed_order=self._settings.ar_order is not None))
        self._finish("state model")

    def grow(self, all_counts: bool = False) -> None:
        """Choose the equations. A network can use counts that a linear filter cannot, so it takes them all."""
        self._add_counts(all_counts)
        if self._offer(layers.squares(self._plain, self._bin_ns, self._reach), forced=all_counts):
            self._finish("squared rates")
        self._add_waveforms()
        if len(self._data.pieces) > 1:
            sums = pooled(self.best.validation, self.best.equation_set, self._split, self._workers)
            self._take(ScoredModel.of(*sums, self._threads))
            self._finish("all the data")
