from datetime import UTC, datetime

import numpy as np
import pytest

from kinewave import KinewaveError, KinewaveWarning, read_recording, write_recording
from tests.support.recordings import all_events, assert_same_recording, small_arrays
from tests.support.synthetic import as_recording, tuned_counts

pynwb = pytest.importorskip("pynwb")


def without(*names):
    return {name: value for name, value in small_arrays().items() if name not in names}


def assert_round_trip(recording, path):
    write_recording(recording, path)
    assert not pynwb.validate(path=str(path))
    assert_same_recording(read_recording(path), recording)


@pytest.mark.parametrize(
    "arrays",
    [
        small_arrays(),
        small_arrays() | {"waveform": np.linspace(-1, 1, 3600).reshape(300, 12), "position": np.ones((150, 5))},
        without("waveform", "event_unit") | {"features": np.arange(600).reshape(300, 2)},
        without("waveform", "kinematics_time", "position", "velocity", "trials"),
        tuned_counts(bins=100),
    ],
    ids=["tetrodes", "float snippets", "features", "bare events", "counts"],
)
def test_what_is_written_is_valid_and_reads_back_the_same(tmp_path, arrays):
    assert_round_trip(as_recording(tmp_path, arrays), tmp_path / "out.nwb")


def test_clock_resets_and_gains_survive(tmp_path, real_data):
    assert_round_trip(read_recording(real_data / "blackrock/reset.nev", position=["HandXcm"]), tmp_path / "a.nwb")
    assert_round_trip(read_recording(real_data / "axona/83812141"), tmp_path / "b.nwb")


def test_a_real_units_table(real_data):
    counts = read_recording(real_data / "nwb/A8604-211122.nwb").events_by_channel()
    assert (len(counts), sum(counts.values())) == (3, 21_354)


def another_labs_file(path, fill):
    file = pynwb.NWBFile("made by a test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("g", "d", "M1", file.create_device("rig"))
    for number in (11, 12):
        file.add_electrode(id=number, group=group, location="M1")
    fill(file)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def test_event_series_with_conversion_factors_and_several_candidates_for_position(tmp_path):
    waves = np.arange(30, dtype=np.int16).reshape(3, 10)

    def fill(file):
        region = file.create_electrode_table_region([1], "one")
        file.add_acquisition(
            pynwb.ecephys.SpikeEventSeries(
                name="s", data=waves[:, None], timestamps=[0.1, 0.2, 0.3], electrodes=region, conversion=2.5e-7
            )
        )
        for name in ("hand", "cursor"):
            common = {"rate": 10.0, "starting_time": 0.05, "conversion": 0.01, "offset": 2.0, "reference_frame": "none"}
            file.add_acquisition(pynwb.behavior.SpatialSeries(name=name, data=np.arange(8).reshape(4, 2), **common))

    path = another_labs_file(tmp_path / "lab.nwb", fill)
    with pytest.warns(KinewaveWarning, match="taken as 30000 Hz"):
        unpicked, picked = read_recording(path), read_recording(path, position=["hand"], clock_offset_s=0.5)
    with pytest.raises(KinewaveError, match=r"--position .* cursor, hand"):
        unpicked.truth("position", 16_000_000)
    (segment,) = picked.segments
    assert (picked.events_by_channel(), picked.gains_uv) == ({12: 3}, {12: [0.25]})
    np.testing.assert_array_equal(segment.events.snippets.load()[:, 0], waves)
    np.testing.assert_allclose(segment.kinematics.time_ns / 1e9, [0.55, 0.65, 0.75, 0.85])
    np.testing.assert_allclose(segment.kinematics.position, 2 + 0.01 * np.arange(8).reshape(4, 2))


def test_units_with_waveforms_merge_on_their_electrode(tmp_path):
    waves = np.arange(50.0).reshape(5, 1, 10)

    def fill(file):
        file.units = pynwb.misc.Units(name="units", waveform_rate=40000.0, electrode_table=file.electrodes)
        for times, own, electrode in (([0.1, 0.4], waves[:2], 0), ([0.2], waves[2:3], 0), ([0.3, 0.5], waves[3:], 1)):
            file.add_unit(spike_times=times, waveforms=own, electrodes=[electrode])

    recording = read_recording(another_labs_file(tmp_path / "lab.nwb", fill))
    events = all_events(recording)
    assert (events.channel.tolist(), events.unit.tolist()) == ([11, 11, 12, 11, 12], [1, 2, 3, 1, 3])
    np.testing.assert_array_equal(events.snippets.load(), waves[[0, 2, 3, 1, 4]])
    assert recording.layout.hz == 40000


def test_a_truncated_file_is_named(tmp_path):
    write_recording(as_recording(tmp_path, small_arrays()), tmp_path / "cut.nwb")
    (tmp_path / "cut.nwb").write_bytes((tmp_path / "cut.nwb").read_bytes()[:5000])
    with pytest.raises(KinewaveError, match=r"cut\.nwb: .*truncated"):
        read_recording(tmp_path / "cut.nwb")


TIME = np.arange(1000) / 100


def with_units(file, times=(TIME, TIME + 0.001), **columns):
    for index, own in enumerate(times):
        file.add_unit(spike_times=own, **{name: values[index] for name, values in columns.items()})


def with_series(file, *names, **timing):
    for name in names:
        file.add_acquisition(
            pynwb.TimeSeries(name=name, data=np.ones((1000, 2)), unit="cm/s", **timing or {"rate": 100.0})
        )


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        (["emg_envelope", "level", "exposure", "HandVelocity"], "HandVelocity, in cm/s"),
        (["eye_vel", "hand_vel", "target_pos"], "hand_vel, in cm/s"),
        (["hand_vel", "cursor_pos"], None),
        (["envelope"], None),
    ],
)
def test_series_are_picked_by_whole_words(tmp_path, names, taken):
    recording = read_recording(
        another_labs_file(tmp_path / "a.nwb", lambda file: (with_units(file), with_series(file, *names)))
    )
    assert (recording.read_as.get("velocity"), recording.read_as.get("position")) == (taken, None)


def test_a_period_stored_as_the_rate(tmp_path):
    path = another_labs_file(tmp_path / "a.nwb", lambda file: (with_units(file), with_series(file, "vel", rate=0.01)))
    with pytest.raises(KinewaveError, match="holds their period, give --kinematics-hz 100;"):
        read_recording(path).truth("velocity", 16_000_000)
    np.testing.assert_allclose(read_recording(path, kinematics_hz=100).segments[0].kinematics.time_ns / 1e9, TIME)


def test_clocks_that_restart(tmp_path):
    def fill(file):
        with_units(file, [TIME % 5, TIME % 5 + 0.001])
        with_series(file, "vel", timestamps=TIME % 5)

    segments = read_recording(another_labs_file(tmp_path / "a.nwb", fill)).segments
    assert [(len(one.events), len(one.kinematics)) for one in segments] == [(1000, 500)] * 2


def test_only_the_spans_that_were_recorded_are_read(tmp_path):
    def fill(file):
        with_units(file, obs_intervals=[[[0.0, 2.0], [2.0, 3.0], [5.0, 9.0]]] * 2)
        file.add_invalid_time_interval(6.0, 7.0)

    with pytest.warns(KinewaveWarning, match="800 event"):
        segments = read_recording(another_labs_file(tmp_path / "a.nwb", fill)).segments
    assert [(one.start_ns / 1e9, len(one.events)) for one in segments] == [(0, 600), (5, 200), (7, 400)]


@pytest.mark.parametrize(
    ("columns", "channels"),
    [
        ({"id": [950_000_000, 950_000_001]}, [1, 2]),
        ({"id": [950_000_000, 950_000_001], "electrodes": [[0], [1]]}, [11, 12]),
        ({"electrodes": [list(range(2, 10))] * 2}, [1, 2]),
        (
            {"electrodes": [list(range(2, 10))] * 2, "waveform_mean": np.eye(8)[[3, 6], None] * np.arange(30)[:, None]},
            [23, 26],
        ),
    ],
)
def test_the_channels_of_units(tmp_path, columns, channels):
    def fill(file):
        for number in range(20, 28):
            file.add_electrode(id=number, group=file.electrode_groups["g"], location="M1")
        with_units(file, **columns)

    assert list(read_recording(another_labs_file(tmp_path / "a.nwb", fill)).events_by_channel()) == channels


def test_open_ephyss_own_file_is_read_as_its_stream(tmp_path):
    def fill(file):
        region, data = file.create_electrode_table_region([0], "one"), np.full((2, 1, 40), -500, np.int16)
        name = "Spike Detector-102.Rhythm Data.Electrode 3"
        file.add_acquisition(
            pynwb.ecephys.SpikeEventSeries(
                name=name, data=data, timestamps=[1.0, 1.1], electrodes=region, conversion=1.95e-7
            )
        )

    events = all_events(read_recording(another_labs_file(tmp_path / "a.nwb", fill), waveform_hz=3e4))
    assert (events.channel.tolist(), events.snippets.load().min()) == ([3, 3], pytest.approx(-97.5))
