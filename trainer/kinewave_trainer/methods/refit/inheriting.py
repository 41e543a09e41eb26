"""Find an earlier model's equations in new data, and form them so that its weights keep their meaning."""

from dataclasses import replace

import numpy as np

from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Model
from kinewave.signals.families import Signal
from kinewave.signals.features import grows_with_size
from kinewave.signals.levels import floor_of
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.training_data import TrainingData
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import Scaling


def kept_equations(prepared: TrainingData, earlier: Model) -> dict[int, Candidate]:
    """Return the equations that stay, by their place in the model. In a short block, a sound electrode may be quiet."""
    header, names = earlier.header, prepared.data.electrodes
    quiet = {int(name) for name, why in prepared.set_aside.items() if why == "nearly silent" and name.isdecimal()}
    usable = {name: at for at, name in enumerate(names) if at in prepared.electrodes or name[0] in quiet}
    equations = {
        at: Candidate(electrode, signal.family, one.lag, one.transform, one.knots, one.values, one.width, signal.rank)
        for at, one in enumerate(header.equations)
        if (electrode := usable.get(((signal := header.signals[one.signal]).channel, signal.unit))) is not None
    }
    if not equations:
        raise KinewaveError("the recording has no usable events on the channels of the model to refit")
    return equations


def _stretched(data: Dataset, earlier: Model, signal: Signal) -> Signal:
    """Stretch a look-up of ranks to the waveforms' present size."""
    assert data.levelling
    assert earlier.header.tracking
    sizes = earlier.header.tracking.sizes
    if not (signal.knots and sizes and grows_with_size(data.inputs.features[signal.family[0]])):
        return signal
    now, then = (
        data.levelling.sizes[data.inputs.channels.index(signal.channel)],
        sizes[earlier.header.inputs.channels.index(signal.channel)],
    )
    return replace(signal, knots=tuple(knot * now / then for knot in signal.knots))


def _old_spread(data: Dataset, earlier: Model, one: Candidate) -> float:
    """Work out what a model with no levels would have divided a signal by. A variance goes with the rate."""
    now, events = data.spec(*one.signal), data.events_of(one.electrode)
    rate_hz = (events.stop - events.start) * 1e9 / (len(data.truth) * data.inputs.bin_ns)
    if now.usual:
        return now.spread + now.floor
    then_hz = earlier.trained_channels[now.channel].get("rate_hz") if now.unit is None else None
    spread = now.spread * float(np.sqrt((then_hz or rate_hz) / rate_hz))
    return spread + floor_of(spread, then_hz or rate_hz)


def inherit(data: Dataset, earlier: Model, kept: dict[int, Candidate]) -> tuple[Dataset, list[Scaling]]:
    """Return the levelled data with the model's signals, and the scalings that its weights expect."""
    header, signals, scalings = earlier.header, {}, []
    for at, one in kept.items():
        equation, signal = header.equations[at], header.signals[header.equations[at].signal]
        if header.tracking:
            signals[one.signal], unit = _stretched(data, earlier, signal), 1.0
        else:  # Its waveforms' size is not known well, so ranks are measured anew.
            unit = _old_spread(data, earlier, one)
            signals[one.signal] = replace(signal, mean=signal.mean / unit, knots=(), values=())
            unit **= 2 if one.transform == "square" else 1
        scalings.append((equation.mean / unit, equation.scale / unit))
    return replace(data, inherited=signals, _specs={}), scalings
