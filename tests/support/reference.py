"""Slow, plain NumPy answers that share no code with the product."""

import numpy as np
from scipy.signal import lfilter


def _vertex(wave, index):
    if index in (0, len(wave) - 1):
        return float(index)
    before, at, after = wave[index - 1 : index + 2]
    square, linear = (before + after) / 2 - at, (after - before) / 2
    return index - linear / (2 * square) if square else float(index)


def _crossing(wave, trough, step):
    half, at = wave[trough] / 2, trough
    while 0 <= at + step < len(wave):
        if wave[at + step] >= half:
            return at + step * (half - wave[at]) / (wave[at + step] - wave[at])
        at += step
    return float(at)


def features(waveforms, polarity, hz):
    """Return F1 on each wire, then F2 (ms), F3 and F4 (ms) on the largest: n × (wires + 3), float64.

    `waveforms` is n × samples or n × wires × samples.
    """
    waveforms = polarity * np.asarray(waveforms, dtype=np.float64)
    if waveforms.ndim == 2:
        waveforms = waveforms[:, None]
    rows = []
    for wires in waveforms:
        ranges = wires.max(axis=1) - wires.min(axis=1)
        wave = wires[ranges.argmax()].tolist()
        trough, peak = wave.index(min(wave)), wave.index(max(wave))
        apart = abs(_vertex(wave, peak) - _vertex(wave, trough))
        width = _crossing(wave, trough, 1) - _crossing(wave, trough, -1) if wave[trough] < 0 else 0.0
        rows.append([*ranges, apart * (1000 / hz), -wave[trough], width * (1000 / hz)])
    return np.array(rows).reshape(len(waveforms), waveforms.shape[1] + 3)


def _event_features(model, events):
    inputs = model.header.inputs
    if not inputs.features:
        return np.empty((len(events.time_ns), 0))
    if inputs.layout is None:
        return events.features.astype(np.float64)
    found = features(events.snippets.stored[events.snippets.rows], inputs.polarity, inputs.layout.hz)
    if model.matrices.components is not None:
        bases = model.matrices.components[np.searchsorted(inputs.channels, events.channel)]
        found = np.hstack([found, np.einsum("nkv,nv->nk", bases, events.snippets.load().reshape(len(found), -1))])
    return found.astype(np.float32).astype(np.float64)  # An event's features are float32, as on the wire.


def _transformed(equation, values):
    if equation.transform == "sqrt":
        return np.sign(values) * np.sqrt(np.abs(values))
    if equation.transform == "square":
        return values**2
    if equation.transform in ("ace", "spline"):
        return np.interp(values, equation.knots, equation.values)
    return values


def _running_mean(model, values, start):
    """Return the mean before each value, for a stream in which nothing changes the memory."""
    keep = np.exp(-model.bin_ns / 1e9 / model.header.tracking.memory_s)
    return np.r_[start, lfilter([1 - keep], [1, -keep], values, zi=[keep * start])[0][:-1]]


def _levelled(model, signal, sums):
    known = np.isfinite(sums)
    step = sums[known] - _running_mean(model, sums[known], signal.level)
    most = max(20, (signal.limit / 3 - abs(signal.level)) / (signal.spread + signal.floor))
    spread = np.sqrt(_running_mean(model, step**2, signal.spread**2))
    sums[known] = signal.mean + np.clip(step / (spread + signal.floor), -most, most)
    return sums


def _size_gains(model, channel, row, own, bins):
    gains, steady = np.ones(len(row)), 1 - np.exp(-model.bin_ns / 1e9 / model.header.tracking.memory_s)
    for (one, trained), size in zip(model.trained_channels.items(), model.header.tracking.sizes, strict=True):
        mine, usual = channel == one, trained.get("rate_hz", 0.0) * model.bin_ns / 1e9
        sizes = np.minimum(own[mine, : model.header.inputs.layout.wires].sum(axis=1) / size, 4)
        count, total = (_running_mean(model, np.bincount(row[mine], each, bins), usual) for each in (None, sizes))
        gains[mine] = ((count + steady) / (total + steady))[np.maximum(row[mine] - 19, 0)]
    return gains


def _segment(model, segment):
    header, inputs, events = model.header, model.header.inputs, segment.events
    first = segment.start_ns // inputs.bin_ns
    size = segment.last_ns // inputs.bin_ns - first + 1
    row = events.time_ns // inputs.bin_ns - first
    own = _event_features(model, events)

    def events_of(signal):
        return (events.channel == signal.channel) & (signal.unit is None or events.unit == signal.unit)

    known = np.isin(events.channel, inputs.channels)
    if header.signals[0].unit is not None:
        known = np.any([events_of(signal) for signal in header.signals], axis=0)
    burst = np.bincount(row[known], minlength=size) > (header.tracking or inputs).burst_limit
    if header.tracking and header.tracking.sizes:
        grows = [name[:2] in ("F1", "F3", "PC") for name in inputs.features]
        own[:, grows] *= _size_gains(model, events.channel, row, own, size)[:, None]
    count_limits = {(signal.channel, signal.unit): signal.limit for signal in header.signals if not signal.family}

    def lagged(signal, family, limit, lag):
        mine = events_of(signal)
        shares = own[mine][:, list(family)].prod(axis=1)
        shares = np.interp(shares, signal.knots, signal.values) if signal.knots else shares
        sums = np.bincount(row[mine], shares, size).astype(np.float64)
        sums[burst | (np.abs(sums) > limit)] = np.nan
        sums = _levelled(model, signal, sums) if header.tracking else sums
        return np.concatenate([np.full(lag, np.nan), sums])[:size]

    observed, counts = [], []
    for equation in header.equations:
        signal = header.signals[equation.signal]
        sums = lagged(signal, signal.family, signal.limit, equation.lag)
        if equation.width:
            filled = np.concatenate([np.full(equation.width - 1, signal.mean), np.nan_to_num(sums, nan=signal.mean)])
            sums = np.convolve(filled, np.ones(equation.width) / equation.width, "valid")
        count = np.ones(size)
        if equation.transform == "per_event":
            count = lagged(signal, (), count_limits.get((signal.channel, signal.unit), np.inf), equation.lag)
        observed.append((_transformed(equation, sums) - count * equation.mean) / equation.scale)
        counts.append(count)
    observed, baseline = np.nan_to_num(np.transpose(observed), nan=0.0), 0.0
    for values in observed if header.baseline_s else ():
        values -= baseline
        baseline = baseline + (1 - np.exp(-inputs.bin_ns / 1e9 / header.baseline_s)) * values
    return observed, np.nan_to_num(np.transpose(counts), nan=0.0)


def observations(model, recording):
    """Return the standardised observations of all segments, concatenated: bins × N.

    An artefact, and a lag that reaches before its segment, is 0. A `per_event` column is the bin's
    sum of its events' standardised values.
    """
    return np.concatenate([_segment(model, segment)[0] for segment in recording.segments])


def event_counts(model, recording):
    """Return how many events each `per_event` observation sums (1 for the others), concatenated: bins × N."""
    return np.concatenate([_segment(model, segment)[1] for segment in recording.segments])
