"""The streaming detector, against SciPy and against itself."""

import itertools

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from kinewave import KinewaveError, KinewaveWarning
from kinewave.detection.detector import Detector
from kinewave.detection.settings import Recipe, parse_detection
from kinewave.detection.thresholds import NoiseMeter
from kinewave.recording.events import join_events
from tests.support.voltage import HZ, spiking

BIN_NS, BIN = 16_000_000, 480


def measured(raw, hz=HZ, **recipe):
    meter = NoiseMeter(Recipe(**recipe), hz, range(1, raw.shape[1] + 1), np.ones(raw.shape[1]))
    meter.take(raw)
    return meter.detection()


def detected(detection, raw, edges=(), skipped=(), first=0):
    detector = Detector(detection, np.ones(raw.shape[1]), BIN_NS, first)
    spans = [span for span in itertools.pairwise([0, *edges, len(raw)]) if span not in skipped]
    parts = [detector.push(raw[start:stop], first + start) for start, stop in spans]
    assert all((later.events.time_ns >= part.until_ns).all() for part, later in itertools.pairwise(parts))
    return join_events([part.events for part in parts]), np.vstack([part.power for part in parts]), detector


@pytest.mark.parametrize("reference", ["none", "median", "regression"])
def test_it_agrees_with_scipy_and_least_squares(reference):
    raw = spiking(70, common_uv=30 * (reference != "none"))
    detection = measured(raw, reference=reference)
    values = sosfilt(butter(4, (250, 5000), "bandpass", output="sos", fs=HZ), raw - raw[0].astype(float), axis=0)
    if reference == "median":
        values -= np.median(values, axis=1, keepdims=True)
    own = values[:, 0]
    if reference == "regression":
        own = own - values[:, 1:64] @ np.linalg.lstsq(values[:, 1:64], own)[0]
    events, power, _ = detected(detection, raw)
    assert detection.thresholds_uv[0] == pytest.approx(-4.5 * own.std(), rel=0.05)
    tolerance = 0.4 if reference == "regression" else 0.005  # Ours has a little ridge.
    np.testing.assert_allclose(
        power[:, 0] ** 0.5, (own[: len(power) * BIN] ** 2).reshape(-1, BIN).mean(axis=1) ** 0.5, atol=tolerance
    )
    below = own < detection.thresholds_uv[0]
    crossings = np.flatnonzero(below[1:] > below[:-1]) + 1
    troughs = np.array([at + own[at : at + 16].argmin() for at in crossings[np.diff(crossings, prepend=-30) >= 30]])
    first = events[events.channel == 1]
    assert len(troughs) >= 10
    assert np.rint(first.time_ns * HZ / 1e9).tolist() == troughs.tolist()
    np.testing.assert_allclose(
        first.snippets.load()[:, 0], own[troughs[:, None] + np.arange(-9, 23)], atol=5 * tolerance
    )


@pytest.mark.parametrize("reference", ["none", "median", "regression"])
@pytest.mark.parametrize("hz", [HZ, 24414.0625])
def test_the_output_does_not_depend_on_the_blocks(reference, hz):
    raw, rng = spiking(67, 0.4), np.random.default_rng(0)
    raw[5000:5100, 3] = 32767
    detection, meter = (
        measured(raw, hz, reference=reference),
        NoiseMeter(Recipe(reference=reference), hz, range(1, 68), np.ones(67)),
    )
    for block in np.array_split(raw, 77):
        meter.take(block)
    assert meter.detection() == detection == parse_detection(detection.json())
    events, power, _ = detected(detection, raw, first=1234567)
    for edges in (range(1, 900), sorted(rng.integers(1, len(raw), 200))):
        again, power_again, _ = detected(detection, raw, edges, first=1234567)
        np.testing.assert_array_equal(power_again, power)
        np.testing.assert_array_equal(again.time_ns, events.time_ns)
        np.testing.assert_array_equal(again.snippets.load(), events.snippets.load())


@pytest.mark.parametrize(
    ("dtype", "value"), [(np.int16, -32768), (np.int16, -2048), (np.float32, np.nan), (np.float32, -6389.0)]
)
def test_saturation_gives_no_events_and_no_power_until_it_is_over(dtype, value):
    raw = spiking(4).astype(dtype)
    clean, clean_power, _ = detected(detection := measured(raw), raw)
    raw[9700:12_000, 1] = value
    events, power, detector = detected(detection, raw)
    blanked = (clean.channel == 2) & (clean.time_ns > 9660 / HZ * 1e9) & (clean.time_ns < 12_560 / HZ * 1e9)
    assert events.time_ns.tolist() == clean.time_ns[~blanked].tolist()
    assert np.argwhere(np.isnan(power)).tolist() == [[row, 1] for row in range(20, 27)]
    np.testing.assert_allclose(power[27:], clean_power[27:], rtol=1e-3)
    assert detector.clipped.tolist() == pytest.approx([0, 2300, 0, 0], abs=16)


def test_dropped_samples_are_blanked_and_later_events_keep_their_times():
    raw = spiking(4)
    clean, _, _ = detected(detection := measured(raw), raw)
    events, power, detector = detected(detection, raw, (9700, 12_000), [(9700, 12_000)])
    assert (detector.dropped, detector.clipped.sum()) == (2300, 0)
    assert np.isnan(power[20:27]).all()
    assert events.time_ns[events.time_ns > 0.45e9].tolist() == clean.time_ns[clean.time_ns > 0.45e9].tolist()
    assert not detector.follows_on(0)
    assert not detector.follows_on(len(raw) + 6 * HZ)


@pytest.mark.parametrize("reference", ["none", "median", "regression"])
def test_a_dead_channel_is_named_and_gives_no_events(reference):
    raw = spiking(8)
    raw[:, 2], raw[:, 5] = 0, 77
    with pytest.warns(KinewaveWarning, match="give no events: 3, 6"):
        detection = measured(raw, reference=reference)
    assert set(detected(detection, raw)[0].channel.tolist()) == {1, 2, 4, 5, 7, 8}


def test_an_artefact_at_the_start_does_not_raise_the_threshold():
    raw = spiking(4)
    clean = measured(raw)
    raw[3000:5000] += np.random.default_rng(0).integers(-3000, 3000, (2000, 4), np.int16)
    assert measured(raw).thresholds_uv == pytest.approx(clean.thresholds_uv, rel=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hz": 8000}, "below half the sampling rate"),
        ({"hz": 30}, "spikes need"),
        ({"band": "250"}, "two frequencies"),
        ({"threshold": 4, "threshold_uv": 50}, "not both"),
        ({"threshold": float("nan")}, "not zero"),
        ({"reference": "median"}, "at least 3"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(KinewaveError, match=cause):
        measured(spiking(2, 0.2), **options)
