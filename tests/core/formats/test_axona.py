import struct

import numpy as np
import pytest

from kinewave import KinewaveError, KinewaveWarning, read_recording
from kinewave.recording.summary import summarise

WAVES = np.random.default_rng(0).integers(-128, 128, (30, 4, 50), dtype=np.int8)


def write(path, header, body):
    text = "".join(f"{key} {value}\r\n" for key, value in header.items())
    path.write_bytes(text.encode() + b"data_start" + body + b"\r\ndata_end\r\n")


@pytest.fixture
def folder(tmp_path):
    """Tetrodes 2 and 11 fire in turn every 50 ms, while a light moves at 25 cm/s."""
    header = {"timebase": "96000 hz", "samples_per_spike": 50, "sample_rate": "48000 hz", "num_spikes": 15}
    for first, number in enumerate([2, 11]):
        wires = [struct.pack(">I", 4800 * n) + wire.tobytes() for n in range(first, 30, 2) for wire in WAVES[n]]
        write(tmp_path / f"rat.{number}", header, b"".join(wires))
    x = [1023 if n == 20 else 900 if n == 40 else n for n in range(75)]
    rows = [struct.pack(">I8H", 3 * n + n % 2, x[n], 100, *[1023] * 6) for n in range(75)]
    header = {"sample_rate": "50.0 hz", "pixels_per_metre": 200, "num_pos_samples": 75}
    write(tmp_path / "rat.pos", header, b"".join(rows))
    (tmp_path / "rat.set").write_text("ADC_fullscale_mv 1280\n" + "".join(f"gain_ch_{n} 5000\n" for n in range(4, 8)))
    (tmp_path / "rat_2.cut").write_text("n_clusters: 2\nExact_cut_for: rat spikes: 15\n" + "3 " * 15)
    return tmp_path


@pytest.mark.parametrize("name", ["rat", "rat.set", "rat.pos", "rat.11", "."])
def test_any_of_its_names_reads_every_tetrode(name, folder):
    recording = read_recording(folder / name)
    events = recording.segments[0].events
    np.testing.assert_array_equal(events.time_ns, np.arange(30) * 50_000_000)
    np.testing.assert_array_equal(events.snippets.load(), WAVES)
    assert (events.channel.tolist(), events.unit.tolist()) == ([2, 11] * 15, [3, 0] * 15)
    assert recording.gains_uv == {2: [2.0] * 4}


def test_lost_and_jumping_positions_are_unknown(folder):
    movement = read_recording(folder / "rat.set").segments[0].kinematics
    expected = np.c_[np.arange(75) / 2, np.full(75, 50)]
    expected[[20, 39, 40, 41]] = np.nan
    np.testing.assert_array_equal(movement.position, expected)
    np.testing.assert_array_equal(movement.time_ns, np.arange(75) * 20_000_000)


def test_a_truncated_tetrode(folder):
    content = (folder / "rat.2").read_bytes()
    (folder / "rat.2").write_bytes(content[:-100])
    with pytest.warns(KinewaveWarning, match="rat.2 is truncated"):
        assert read_recording(folder / "rat.set").events_by_channel() == {2: 14, 11: 15}


@pytest.mark.parametrize(
    ("damage", "message"),
    [(lambda content: content[:30], "truncated"), (lambda content: content.replace(b"48000", b"0"), "sampling rate")],
)
def test_a_damaged_header(damage, message, folder):
    (folder / "rat.2").write_bytes(damage((folder / "rat.2").read_bytes()))
    with pytest.raises(KinewaveError, match=message):
        read_recording(folder / "rat.set")


def test_the_real_recording_holds_what_is_known(real_data):
    recording = read_recording(real_data / "axona" / "83812141.set")
    summary = summarise(recording)
    assert (summary["events"], summary["channels"], summary["sort_labels"]) == (28395, [5, 7, 8], True)
    assert summary["waveform"] == {"samples": 50, "wires": 4, "hz": 48000}
    assert summary["duration_s"] == pytest.approx(1200, abs=2)
    assert (summary["kinematics"]["hz"], summary["kinematics"]["samples"]) == (50, 60000)
    position = np.concatenate([segment.kinematics.position for segment in recording.segments])
    assert 0.014 < np.isnan(position[:, 0]).mean() < 0.05
