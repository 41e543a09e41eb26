"""Plexon, Neuralynx and Open Ephys, against the files' known contents and against neo where it is right."""

import json
import shutil
import struct
import warnings

import numpy as np
import pytest

import kinewave
from kinewave import KinewaveError, KinewaveWarning, read_recording
from kinewave.recording.layout import Layout
from kinewave_trainer import Settings, train
from tests.support.commands import succeed
from tests.support.recordings import all_events, assert_same_recording

rawio = pytest.importorskip("neo.rawio")
SPIKES = "open-ephys/Stereotrode1_example-data.spikes"
FILES = {
    "plexon/File_plexon_1.plx": ([1, 2, 3, 4], 24_717, Layout(40, 1, 40000)),
    "plexon/16sp_lfp_with_2coords.plx": (list(range(1, 9)), 9_294, Layout(32, 1, 40000)),
    "neuralynx/TT1.ntt": ([1], 5_699, Layout(32, 4, 32000)),
    "neuralynx/STet3a.nse": ([3], 1_398, Layout(32, 1, 32000)),
    SPIKES: ([1], 174, Layout(40, 2, 40000)),
}


@pytest.mark.parametrize("name", FILES)
def test_contents_and_what_is_left_after_a_crash(tmp_path, real_data, name):
    recording = read_recording(real_data / name)
    counts = recording.events_by_channel()
    assert (list(counts), sum(counts.values()), recording.layout) == FILES[name]
    content = (real_data / name).read_bytes()
    cut = tmp_path / name.split("/")[1]
    cut.write_bytes(content[: 2 * len(content) // 3 | 1])
    with pytest.warns(KinewaveWarning, match="truncated"):
        left = all_events(read_recording(cut))
    assert 0.4 < len(left) / sum(counts.values()) < 0.7
    np.testing.assert_array_equal(left[:100].snippets.load(), all_events(recording)[:100].snippets.load())
    cut.write_bytes(content[:200])
    with pytest.raises(KinewaveError, match="truncated"):
        read_recording(cut)


@pytest.mark.parametrize("name", list(FILES)[:2])
def test_plexon_equals_neo(real_data, name):
    recording, peer = read_recording(real_data / name), rawio.PlexonRawIO(real_data / name, progress_bar=False)
    peer.parse_header()
    events, compared = all_events(recording), 0
    for index, header in enumerate(peer.header["spike_channels"]):
        channel, unit = map(int, header["id"].removeprefix("ch").split("#"))
        own = events[(events.channel == channel) & (events.unit == unit)]
        np.testing.assert_array_equal(own.time_ns, peer.get_spike_timestamps(0, 0, index) * 25_000)
        np.testing.assert_array_equal(own.snippets.load(), peer.get_spike_raw_waveforms(0, 0, index))
        assert recording.gains_uv[channel] == pytest.approx([1000 * header["wf_gain"]])
        compared += len(own)
    assert compared == len(events)
    if recording.series:
        movement = read_recording(real_data / name, position=["FP02"]).segments[0].kinematics
        raw = peer.get_analogsignal_chunk(0, 0, None, None, 0, channel_names=["FP02"])[
            :-10
        ]  # neo zeroes the last block.
        np.testing.assert_allclose(
            movement.position[:-10], peer.rescale_signal_raw_to_float(raw, "f8", 0, channel_names=["FP02"])
        )


def test_neuralynx_keeps_its_time_origin_gains_and_wires(tmp_path, real_data):
    shutil.copy(real_data / "neuralynx/TT1.ntt", tmp_path / "TT7.ntt")
    shutil.copy(real_data / "neuralynx/STet3a.nse", tmp_path)
    recording = read_recording(tmp_path)
    assert recording.events_by_channel() == {3: 1_398, 7: 5_699}
    assert recording.segments[0].start_ns == 358_815_958_000
    assert recording.gains_uv[7] == pytest.approx([150 / 32767] * 4, rel=1e-4)
    # Each record also holds the peak of each wire, as the recorder measured it.
    peaks = np.frombuffer((tmp_path / "TT7.ntt").read_bytes(), "<i4", 4, 16384 + 16)
    events = all_events(recording)
    np.testing.assert_array_equal(events[:1].snippets.load()[0].max(axis=1), peaks)
    assert not events[events.channel == 3].snippets.load()[:, 1:].any()


@pytest.mark.parametrize("version", [b"0.6", b"0.4"])
def test_open_ephys_spikes_are_in_microvolts(tmp_path, real_data, version):
    path = tmp_path / "any.spikes"
    path.write_bytes((real_data / SPIKES).read_bytes().replace(b"version = 0.6", b"version = " + version))
    events, records = all_events(read_recording(path)), rawio.openephysrawio
    peer = np.fromfile(path, records.make_spikes_dtype(path), offset=1024)
    np.testing.assert_array_equal(events.time_ns, peer["timestamp"] * 25_000)
    np.testing.assert_allclose(events.snippets.load().reshape(174, 80), (peer["samples"] - 32768.0) * 0.05, atol=1e-4)


def test_open_ephys_binary_layout(tmp_path, real_data):
    session = tmp_path / "Record Node 101/experiment1/recording1"
    (folder := session / "spikes/Spike_Detector-104.data/Stereotrode 1").mkdir(parents=True)
    for file in (real_data / "open-ephys").glob("*.npy"):
        (folder / file.name.split("__")[1]).write_bytes(file.read_bytes())
    with pytest.warns(KinewaveWarning, match="gain is unknown"):
        assert read_recording(folder).layout == Layout(40, 2, 40000)
    described = {"name": "Stereotrode 1", "folder": "Spike_Detector-104.data/Stereotrode 1/", "sample_rate": 40000.0}
    (session / "structure.oebin").write_text(
        json.dumps({"spikes": [described | {"source_channels": [{"bit_volts": 0.05}]}]})
    )
    events = all_events(read_recording(tmp_path))
    assert (len(events), set(events.channel.tolist())) == (189, {1})
    np.testing.assert_allclose(events.time_ns / 1e9, np.load(folder / "timestamps.npy"))
    np.testing.assert_allclose(events.snippets.load(), 0.05 * np.load(folder / "waveforms.npy"), atol=1e-4)
    (folder / "waveforms.npy").write_bytes((folder / "waveforms.npy").read_bytes()[:-200])
    with pytest.warns(KinewaveWarning, match="truncated"):
        assert len(all_events(read_recording(session / "structure.oebin"))) == 187


def test_inspect_draws_waveforms(tmp_path, files):
    from matplotlib.image import imread

    succeed("inspect", files / "recording.npz", "--waveforms", tmp_path / "w.png")
    assert imread(tmp_path / "w.png").std() > 0.05


def test_the_older_binary_layout(real_data):
    recording = read_recording(real_data / "open-ephys/binary-0.4.4")
    stored = np.load(next((real_data / "open-ephys/binary-0.4.4").rglob("spike_waveforms.npy")))
    assert (sum(recording.events_by_channel().values()), str(recording.layout)) == (3379, "4 x 40 samples at 30000 Hz")
    assert all_events(recording).snippets.load().min() == pytest.approx(0.195 * stored.min())


@pytest.mark.parametrize(("microvolts", "count"), [(0.195, -500), (2.344, -42)])
def test_the_true_gain_of_a_spikes_file_is_beside_it(tmp_path, microvolts, count):
    header = b"header.format = 'Open Ephys Data Format'; header.version = 0.6; header.sampleRate = 30000;"
    record = struct.pack("<Bq10xHH19x40Hf4x", 4, 300, 1, 40, *[32768 + count] * 40, int(1 / microvolts) * 1000)
    (tmp_path / "E1.spikes").write_bytes(header.ljust(1024) + record)
    with pytest.warns(KinewaveWarning, match="uncertain"):
        read_recording(tmp_path / "E1.spikes")
    (tmp_path / "CH1.continuous").write_text(f"header.bitVolts = {microvolts};")
    assert all_events(read_recording(tmp_path / "E1.spikes")).snippets.load().min() == pytest.approx(count * microvolts)


def test_neuralynxs_inverted_input_is_noticed(real_data, tmp_path):
    np.savez(tmp_path / "k.npz", kinematics_time=(time_s := np.arange(0, 4000, 0.1)), velocity=np.sin(time_s))
    first_s = read_recording(original := real_data / "neuralynx/TT1.ntt").segments[0].start_ns / 1e9
    with warnings.catch_warnings(action="ignore"):
        model = train(
            read_recording(original, kinematics=tmp_path / "k.npz", clock_offset_s=first_s), Settings(search="none")
        )
    (tmp_path / "TT1.ntt").write_bytes(original.read_bytes().replace(b"InputInverted True\r", b"InputInverted False"))
    with pytest.warns(KinewaveWarning, match="inverted"):
        kinewave.decode(model, read_recording(tmp_path / "TT1.ntt"))


def test_plexon_wires_are_regrouped_on_request(tmp_path):
    head = bytearray(7504)
    struct.pack_into("<4si128xi", head, 0, b"PLEX", 106, 40000)
    head[200] = 4
    blocks = [
        struct.pack("<hHI4h8h", 1, 0, tick, channel, 1, 1, 8, *[channel] * 8)
        for tick, channels in ((40, (5, 6, 7, 8)), (80, (1, 2, 4)))
        for channel in channels
    ]
    (tmp_path / "t.plx").write_bytes(head + b"".join(blocks))
    with pytest.warns(KinewaveWarning, match="see --wires"):
        assert len(all_events(read_recording(tmp_path / "t.plx"))) == 7
    events = all_events(read_recording(tmp_path / "t.plx", wires=4))
    assert (events.channel.tolist(), events.snippets.load()[:, :, 0].tolist()) == ([2, 1], [[5, 6, 7, 8], [1, 2, 0, 4]])


def test_axonas_files_in_capitals(real_data, tmp_path):
    for file in (real_data / "axona").iterdir():
        shutil.copy(file, tmp_path / file.name.upper())
    assert_same_recording(read_recording(tmp_path), read_recording(real_data / "axona"))
