"""Kinds of fault that any format can have: bad rows, wrong units, and time that restarts."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.io import savemat

import kinewave
from kinewave import KinewaveError, KinewaveWarning, read_recording
from kinewave_trainer import Settings, train
from tests.core.helpers import BIN
from tests.support.commands import as_json, error_line, run, succeed
from tests.support.recordings import all_events, assert_same_recording, save_v73
from tests.support.synthetic import tuned_counts

TIME = np.arange(2000) / 100 + 0.005
EVENTS = {"event_time": TIME, "event_channel": 1 + np.arange(2000) % 4}
CIRCLE = 5 * np.column_stack([np.cos(2 * TIME), np.sin(3 * TIME)])
MOVEMENT = {"kinematics_time": TIME, "position": 100 + CIRCLE}


def as_csv(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.12g", ",", header=header, comments="")
    return path


@pytest.fixture(params=["npz", "mat", "csv"])
def read_any(request, tmp_path):
    def reading(arrays, **options):
        if request.param == "csv":
            path = as_csv(tmp_path / "e.csv", "time (s),channel", arrays["event_time"], arrays["event_channel"])
            if "position" in arrays:
                columns = arrays["kinematics_time"], arrays["position"]
                options["kinematics"] = as_csv(tmp_path / "k.csv", "time (s),x,y", *columns)
        else:
            path = tmp_path / f"r.{request.param}"
            savemat(path, arrays) if request.param == "mat" else np.savez(path, **arrays)
        return read_recording(path, **options)

    return reading


def with_value(array, rows, value):
    array = np.array(array, dtype=float)
    array[rows] = value
    return array


@pytest.mark.parametrize("row", [0, 700, 1999])
@pytest.mark.parametrize("stamp", [1e9, -1e6, np.nan, 1e30])
@pytest.mark.parametrize("column", ["event_time", "kinematics_time"])
def test_one_bad_stamp_is_set_aside_and_counted(read_any, column, row, stamp):
    with pytest.warns(KinewaveWarning, match="set aside 1 "):
        (segment,) = read_any(EVENTS | MOVEMENT | {column: with_value(TIME, row, stamp)}).segments
    found = segment.events if column == "event_time" else segment.kinematics
    np.testing.assert_allclose(found.time_ns / 1e9, np.delete(TIME, row))


def test_a_stamp_of_zero_in_mid_file_is_no_reset(read_any):
    with pytest.warns(KinewaveWarning, match="2 event.* stray"):
        assert len(read_any(EVENTS | {"event_time": with_value(TIME, [900, 901], 0)}).segments) == 1


@pytest.mark.parametrize(
    "rows", [np.r_[:900, 500:2000], np.r_[:900, 880:2000], np.r_[:2000, 500:900]], ids=["long", "short", "appended"]
)
def test_a_chunk_written_twice_is_read_once(read_any, rows):
    with pytest.warns(KinewaveWarning, match="event.* twice.*sample.* twice"):
        found = read_any({name: array[rows] for name, array in (EVENTS | MOVEMENT).items()})
    assert_same_recording(found, read_any(EVENTS | MOVEMENT))


SPOILED = {
    "glitches": with_value(100 + CIRCLE, [300, 800, 801, *range(1500, 1540)], 0),
    "wraps": CIRCLE % 7,
    "re-centring": CIRCLE - CIRCLE[np.arange(2000) // 170 * 170],
}


@pytest.mark.parametrize("fault", SPOILED)
@pytest.mark.parametrize("derived", [False, True])
def test_a_jump_is_not_a_velocity(read, fault, derived):
    arrays = EVENTS | MOVEMENT | {"position": SPOILED[fault]}
    arrays |= {"velocity": np.gradient(SPOILED[fault], TIME, axis=0)} if derived else {}
    with pytest.warns(KinewaveWarning, match="jump"):
        found = read(arrays).truth("velocity", BIN)
    errors = np.abs(found - read(EVENTS | MOVEMENT).truth("velocity", BIN)).max(axis=1)
    assert np.mean(errors < 0.5) > 0.85
    assert np.mean(errors >= 0.5) < (0.03 if derived and fault == "glitches" else 0.003)
    assert np.nanmax(np.abs(read(arrays, keep_jumps=True).truth("velocity", BIN))) > 200


def test_rare_fast_reaches_and_held_samples_are_no_jumps(read):
    reaches = 10 * np.clip(np.sin(TIME) * 8, -1, 1)[:, None] + np.random.default_rng(0).normal(0, 0.003, (2000, 1))
    for position in (reaches, CIRCLE[np.arange(2000) // 5 * 5]):
        assert not read(EVENTS | MOVEMENT | {"position": position}).set_aside


def test_unfinished_trials_and_lost_waveforms_are_set_aside(read):
    waveform = with_value(np.ones((2000, 8)), 5, np.nan)
    with pytest.warns(KinewaveWarning, match="1 event.* not finite, 2 unfinished"):
        (segment,) = read(
            EVENTS | {"trials": [[1, 2], [3, 4], [5, 6], [7, 0], [8, np.nan]], "waveform": waveform, "waveform_hz": 3e4}
        ).segments
    assert (len(segment.trials_ns), len(segment.events)) == (3, 1999)


@pytest.mark.parametrize(("unit", "per_second"), [("ms", 1e3), ("30000", 3e4), ("us", 1e6)])
def test_times_in_another_unit_are_named_and_can_be_corrected(read_any, unit, per_second):
    arrays = EVENTS | {"event_time": TIME * per_second, "kinematics_time": TIME * per_second, "position": CIRCLE}
    with pytest.raises(
        KinewaveError, match=f"not look like seconds.*--time-unit {unit} .*--kinematics-time-unit {unit}"
    ):
        read_any(arrays, keep_jumps=True).truth("velocity", BIN)
    found = read_any(arrays, time_unit=unit, kinematics_time_unit=unit).truth("position", BIN)
    np.testing.assert_allclose(
        found, read_any(EVENTS | MOVEMENT | {"position": CIRCLE}).truth("position", BIN), atol=1e-6
    )


def test_unix_nanoseconds_stay_exact(read):
    time_ns = 1_790_000_000_000_000_001 + np.arange(3) * 10**7
    assert (
        all_events(read({"event_time": time_ns, "event_channel": [1] * 3}, time_unit="ns")).time_ns.tolist()
        == time_ns.tolist()
    )


def test_little_overlap_and_a_needless_option_are_warned_of(read):
    with pytest.warns(KinewaveWarning, match="overlap only 25%.*--clock-offset -15.000"):
        read(EVENTS | MOVEMENT | {"kinematics_time": TIME + 15})
    with pytest.warns(KinewaveWarning, match="--wires does not apply"):
        read(EVENTS, wires=4)


@pytest.mark.parametrize("late_s", [-0.6, 0, 0.4])
def test_a_clock_that_is_off_is_named_with_its_remedy(read, late_s):
    arrays = tuned_counts(lags=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(read(arrays | {"kinematics_time": arrays["kinematics_time"] + late_s}), Settings(search="none"))
    offsets = [float(str(one.message).split()[-1]) for one in caught if "--clock-offset" in str(one.message)]
    assert offsets == ([pytest.approx(-late_s)] if late_s else [])


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("by_channel", [False, True])
def test_trials_keep_their_structure(tmp_path, relative, labelled, by_channel):
    trial, channel = TIME // 2, EVENTS["event_channel"]
    order = np.lexsort((channel, trial)) if by_channel else slice(None)
    columns = np.column_stack([TIME % 2 if relative else TIME, channel, trial])[order, : 2 + labelled]
    segments = read_recording(as_csv(tmp_path / "e.csv", "time (s),channel" + ",trial" * labelled, columns)).segments
    assert [len(segment.events) for segment in segments] == ([200] * 10 if relative else [2000])


@pytest.mark.parametrize("start_s", [0.024, 0.026, -7.013])
def test_counts_off_the_grid_score_as_on_it(read, start_s):
    arrays, settings = tuned_counts(), Settings(search="none")
    shifted = read(arrays | {"start_time": start_s, "kinematics_time": arrays["kinematics_time"] + start_s})
    assert train(shifted, settings).held_out_r2 == pytest.approx(train(read(arrays), settings).held_out_r2, abs=1e-6)


def test_counts_are_turned_where_the_file_shows_which_way_is_up(read):
    arrays = tuned_counts(bins=200, channels=4)
    turned = {"counts": arrays["counts"].T, "bin_ms": 50}
    expected = read(arrays).events_by_channel()
    for found in (read(arrays | turned), read(turned | {"channels": [1, 2, 3, 4]}), read(turned, channels_in="rows")):
        assert found.events_by_channel() == expected
    with pytest.raises(KinewaveError, match="--channels-in"):
        read(turned)


def test_bins_of_nan_were_not_recorded(read):
    with pytest.warns(KinewaveWarning, match="10 bin"):
        recording = read({"counts": with_value(np.ones((100, 2)), slice(40, 50), np.nan), "bin_ms": 50})
    assert [len(segment.events) for segment in recording.segments] == [80, 100]


@pytest.mark.parametrize("axes", [(0, 2, 1), (2, 1, 0), (1, 2, 0)])
def test_waveforms_in_any_order_of_axes(read, axes):
    waves = np.random.default_rng(0).integers(-99, 99, (2000, 4, 32))
    np.testing.assert_array_equal(
        all_events(read(EVENTS | {"waveform": waves.transpose(axes), "waveform_hz": 3e4})).snippets.load(), waves
    )


def cells(*parts):
    array = np.empty(len(parts), object)
    array[:] = list(parts)
    return array


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_a_labs_own_names_and_cell_arrays_need_no_renaming(tmp_path, read, save):
    trains = cells(*(TIME[channel::4] * 1000 for channel in range(4)))
    save(tmp_path / "lab.mat", {"neural": {"ts": trains}, "hand": {"t": TIME, "xy": 100 + CIRCLE}}, oned_as="column")
    variables = {"event_time": "neural.ts", "kinematics_time": "hand.t"}
    found = read_recording(tmp_path / "lab.mat", variables=variables, time_unit="ms", position=["hand.xy"])
    assert_same_recording(found, read(EVENTS | MOVEMENT | {"event_unit": np.zeros(2000)}))
    assert (
        "neural.ts, as cells of 4 channels"
        in succeed("inspect", tmp_path / "lab.mat", "--variable", "event_time=neural.ts", "--time-unit", "ms").stdout
    )
    assert "--variable event_time" in error_line("inspect", tmp_path / "lab.mat")


def test_the_reaching_data_of_odoherty_and_sabes(tmp_path):
    spikes = cells(TIME[::2], np.empty((0, 0)), TIME[1::4], TIME[3::4]).reshape(2, 2)
    waves = cells(*(np.full((len(one), 48), index, np.float32) for index, one in enumerate(spikes.flat))).reshape(2, 2)
    save_v73(
        tmp_path / "indy.mat",
        {"spikes": spikes, "wf": waves, "t": TIME, "cursor_pos": CIRCLE, "chan_names": [1, 2]},
        "column",
    )
    with pytest.warns(KinewaveWarning, match="24414"):
        events = all_events(read_recording(tmp_path / "indy.mat", position=["cursor_pos"]))
    assert np.column_stack([events.channel, events.unit, events.snippets.load()[:, 0, 0]])[:4].tolist() == [
        [1, 0, 0],
        [2, 0, 2],
        [1, 0, 0],
        [2, 1, 3],
    ]


def test_a_sparse_matrix_in_v73_and_an_unused_variable_take_no_memory(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "r.mat", "w") as file:
        file["bin_ms"], counts = [[50.0]], file.create_group("counts")
        counts.attrs["MATLAB_sparse"] = 10**7
        counts.update({"data": [3.0, 4.0], "ir": [0, 1], "jc": [0, 1, 2]})
        file.create_dataset("raw", (16, 10**7), "i2", chunks=True)
    assert peak_mb(lambda: read_recording(tmp_path / "r.mat")) < 20
    assert read_recording(tmp_path / "r.mat").events_by_channel() == {1: 3, 2: 4}


def peak_mb(action):
    action()
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_table_takes_memory_for_the_columns_that_are_used(tmp_path):
    rows = "".join(f'{row / 100},"1",,"{"a note " * 100}"\n' for row in range(20_000))
    (tmp_path / "e.csv").write_text(f"time (s),channel,unit,note{',' * 15000}\n{rows}")
    assert peak_mb(lambda: read_recording(tmp_path / "e.csv")) < 0.5 * len(rows) / 1e6


def test_sound_files_that_cannot_be_read_are_not_called_damaged(tmp_path):
    np.savez(tmp_path / "ragged.npz", event_time=cells([1.0], [2.0, 3.0]))
    np.savetxt(tmp_path / "ascii.mat", CIRCLE)
    for name, cause in (("ragged.npz", "ragged or object array"), ("ascii.mat", "-ascii")):
        with pytest.raises(KinewaveError, match=cause) as refusal:
            read_recording(tmp_path / name)
        assert "damaged" not in str(refusal.value)


def test_inspect_and_train_say_what_they_read_and_inspect_gets_past_bad_movement(tmp_path):
    np.savez(tmp_path / "r.npz", **(arrays := tuned_counts()))
    assert as_json("inspect", tmp_path / "r.npz")["read_as"]["events"] == "counts, as 3,000 bins x 10 channels"
    assert (
        "channels: numbered from 1"
        in succeed("train", tmp_path / "r.npz", "-o", tmp_path / "m.kwm", "--search", "none").stderr
    )
    np.savez(tmp_path / "r.npz", **arrays | {"velocity": np.ones((5, 2))})
    result = run("inspect", tmp_path / "r.npz")
    assert (result.returncode, "velocity has shape" in result.stderr) == (0, True)


def test_a_change_of_polarity_is_noticed(read, files, joint_model):
    arrays = dict(np.load(files / "recording.npz"))
    with pytest.warns(KinewaveWarning, match="inverted"):
        kinewave.decode(joint_model, read(arrays | {"waveform": -arrays["waveform"]}))
