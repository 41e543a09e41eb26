import numpy as np
import pytest
from neo.rawio import BlackrockRawIO

from kinewave import KinewaveError, KinewaveWarning, read_recording, write_recording
from kinewave.recording.events import join_events
from kinewave.recording.summary import summarise
from tests.core.helpers import close
from tests.support.blackrock import HZ, PAUSE, RESUME, digital, recording_event, spike, write_nev, write_nsx

WAVES = np.random.default_rng(0).integers(-120, 120, (200, 48))
TICKS = np.arange(200) * 301
CHANNELS = np.array([1, 96, 257])[np.arange(200) % 3]
HAND = np.arange(4000).reshape(2000, 2)
VERSIONS = [(2, 1), (2, 3), (3, 0)]


def spikes(start=0, dtype="<i2"):
    """Two seconds' worth."""
    return [
        spike(start + int(TICKS[n]), CHANNELS[n], [0, 1, 2, 255][n % 4], WAVES[n].astype(dtype)) for n in range(200)
    ]


def sizes(recording):
    return [len(segment.events) for segment in recording.segments]


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_and_sample_size(version, width, tmp_path):
    start = 3 * 2**33 if version == (3, 0) else 3 * 2**30
    packets = spikes(start, f"<i{width}")
    packets.insert(50, digital(start + 15000, 7))
    recording = read_recording(write_nev(tmp_path / "a.nev", packets, version=version, sample_bytes=width))
    events = recording.segments[0].events
    assert events.time_ns.tolist() == [((start + tick) * 10**5 + 1) // 3 for tick in TICKS.tolist()]
    np.testing.assert_array_equal(events.channel, CHANNELS)
    np.testing.assert_array_equal(events.snippets.load()[:, 0], WAVES)
    assert events.unit.tolist() == [0, 1, 2, 0] * 50
    assert (recording.layout.hz, recording.gains_uv) == (HZ, {1: [0.25], 96: [0.25], 257: [0.25]})


@pytest.mark.parametrize("version", VERSIONS)
def test_kinematics_come_from_named_channels(version, tmp_path):
    write_nev(tmp_path / "a.nev", spikes(), version=version)
    write_nsx(tmp_path / "a.ns2", ["ainp1", "ainp2"], [(0, HAND)], version=version)
    movement = read_recording(tmp_path / "a", position=["ainp2", "ainp1"]).segments[0].kinematics
    np.testing.assert_array_equal(movement.time_ns, np.arange(2000) * 10**6)
    close(movement.position, HAND[:, ::-1] if version == (2, 1) else HAND[:, ::-1] / 4 + 100)


def test_samples_with_their_own_timestamps(tmp_path):
    write_nev(tmp_path / "a.nev", spikes(), version=(3, 0))
    stamps = np.arange(2000) * 1_000_003
    blocks = list(zip(stamps, HAND[:, None], strict=True))
    write_nsx(tmp_path / "a.ns2", ["x", "y"], blocks, version=(3, 0), clock_hz=10**9)
    movement = read_recording(tmp_path / "a.nev", position=["x", "y"]).segments[0].kinematics
    np.testing.assert_array_equal(movement.time_ns, stamps)
    close(movement.position, HAND / 4 + 100)


@pytest.mark.parametrize("starts", [[0, 3 * HZ], [0, 60 * HZ], [0, 0], [0, 0, 3 * HZ, 0]], ids=str)
def test_pauses_and_resets_become_segments_that_survive_conversion(starts, tmp_path):
    write_nev(tmp_path / "a.nev", [packet for start in starts for packet in spikes(start)])
    write_nsx(tmp_path / "a.ns2", ["x", "y"], [(start, HAND + 4 * n) for n, start in enumerate(starts)])
    original = read_recording(tmp_path / "a.nev", position=["x", "y"])
    write_recording(original, tmp_path / "a.npz")
    for recording in (original, read_recording(tmp_path / "a.npz")):
        assert sizes(recording) == [200] * len(starts)
        for n, segment in enumerate(recording.segments):
            close(segment.kinematics.position, HAND / 4 + 100 + n)


def test_nev_3_marks_its_own_pauses(tmp_path):
    packets = [*spikes(), recording_event(2 * HZ, PAUSE), recording_event(3 * HZ, RESUME), *spikes(3 * HZ)]
    assert sizes(read_recording(write_nev(tmp_path / "a.nev", packets, version=(3, 0)))) == [200, 200]


def test_small_steps_back_are_sorted(tmp_path):
    packets = spikes()
    packets[20], packets[60] = packets[60], packets[20]
    (segment,) = read_recording(write_nev(tmp_path / "a.nev", packets)).segments
    np.testing.assert_array_equal(segment.events.snippets.load()[:, 0], WAVES)


def test_files_cut_short_give_their_whole_records_and_a_warning(tmp_path):
    for path in (write_nev(tmp_path / "a.nev", spikes()), write_nsx(tmp_path / "a.ns2", ["x", "y"], [(0, HAND)])):
        path.write_bytes(path.read_bytes()[:-3])
    with pytest.warns(KinewaveWarning, match="truncated") as caught:
        (segment,) = read_recording(tmp_path / "a.nev", position=["x"]).segments
    assert {str(warning.message).split()[0] for warning in caught} == {"a.nev", "a.ns2"}
    assert (len(segment.events), len(segment.kinematics)) == (199, 1999)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "truncated"),
        (lambda content: content[:100], "truncated"),
        (lambda content: content[:400], "truncated"),
        (lambda content: content[:528], "no events"),
        (lambda content: content[:540], "truncated"),
        (lambda content: b"X" + content[1:], "not a Blackrock"),
        (lambda content: content[:8] + b"\4" + content[9:], "NEV 4.3"),
        (lambda content: content[:16] + bytes(4) + content[20:], "damaged"),
        (lambda content: content[:20] + bytes(4) + content[24:], "clock rate"),
        (lambda content: content[:24] + bytes(4) + content[28:], "sampling rate"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    path = write_nev(tmp_path / "a.nev", spikes())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(KinewaveError, match=message):
        read_recording(path)


@pytest.mark.parametrize(
    ("name", "events", "channels", "segments"),
    [
        ("l101210-001-02", 14210, 96, 1),
        ("pause_correct", 11183, 96, 2),
        ("reset", 13079, 96, 2),
        ("file_spec_3_0", 864, 8, 1),
    ],
)
def test_real_files_hold_what_is_known(name, events, channels, segments, real_data):
    summary = summarise(read_recording(real_data / "blackrock" / f"{name}.nev"))
    assert (summary["events"], len(summary["channels"]), summary["segments"]) == (events, channels, segments)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["l101210-001-02", "pause_correct", "reset"])
def test_real_spikes_equal_neos(name, real_data):
    neo = BlackrockRawIO(str(real_data / "blackrock" / name))
    neo.parse_header()
    expected = []
    for segment in range(neo.segment_count(0)):
        for index, unit in enumerate(neo.header["spike_channels"]["name"]):
            ticks, waves = neo.get_spike_timestamps(0, segment, index), neo.get_spike_raw_waveforms(0, segment, index)
            channel = int(unit[2:].split("#")[0])
            expected += [(int(tick), channel, wave.tobytes()) for tick, wave in zip(ticks, waves, strict=True)]
    events = join_events([s.events for s in read_recording(real_data / "blackrock" / f"{name}.nev").segments])
    ticks = np.rint(events.time_ns * (HZ / 1e9)).astype(int).tolist()
    found = zip(ticks, events.channel.tolist(), (wave.tobytes() for wave in events.snippets.load()), strict=True)
    assert sorted(found) == sorted(expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["pause_correct", "reset"])
def test_real_hand_positions_equal_neos(name, real_data):
    neo, names = BlackrockRawIO(str(real_data / "blackrock" / name)), ["HandXcm", "HandYcm"]
    neo.parse_header()
    recording = read_recording(real_data / "blackrock" / f"{name}.nev", position=names)
    for index, segment in enumerate(recording.segments):
        raw = neo.get_analogsignal_chunk(0, index, stream_index=0, channel_names=names)
        close(segment.kinematics.position, neo.rescale_signal_raw_to_float(raw, "float64", 0, channel_names=names))
        assert segment.kinematics.time_ns[0] / 1e9 == pytest.approx(neo.get_signal_t_start(0, index, 0))


@pytest.mark.parametrize("suffixes", [(".nev", ".ns2"), (".NEV", ".NS2")])
def test_stimulation_an_empty_block_and_capitals(tmp_path, suffixes):
    wave = np.zeros(48, "<i2")
    nev = write_nev(
        tmp_path / f"s{suffixes[0]}", [spike(30, 1, 0, wave), spike(60, 5121, 0, wave), spike(90, 2, 0, wave)]
    )
    write_nsx(nev.with_suffix(suffixes[1]), ["X"], [(0, np.empty((0, 1))), (0, np.arange(0, 40, 4)[:, None])])
    with pytest.warns(KinewaveWarning, match="1 stimulation"):
        (segment,) = read_recording(tmp_path / "s", position=["X"]).segments
    assert (segment.events.channel.tolist(), segment.kinematics.position[:, 0].tolist()) == ([1, 2], [*range(100, 110)])
