import sys
import tempfile
from functools import partial

import numpy as np
import psutil
import pytest

from kinewave import KinewaveError, read_recording
from kinewave.base.mapped import copied_fields, gathered, moved_to_disk, on_disk
from kinewave.formats import npz
from kinewave.recording.events import Events, Snippets
from tests.support.recordings import assert_same_recording, small_arrays

RECORD = np.dtype([("time", "<u4"), ("id", "<u2"), ("wave", "<i2", (1, 49))])
COUNT, OFFSET = 400_000, 5000


@pytest.fixture
def written(tmp_path):
    records = np.frombuffer(np.random.default_rng(0).bytes(COUNT * RECORD.itemsize), RECORD)
    (tmp_path / "packets").write_bytes(bytes(OFFSET) + records.tobytes())
    return tmp_path / "packets", records


def resident_share(path):
    maps = [one.rss for one in psutil.Process().memory_maps() if one.path == str(path)]
    return maps[0] / path.stat().st_size


@pytest.mark.parametrize(
    "rows",
    [np.arange(COUNT), np.arange(COUNT)[::-7], np.arange(COUNT)[::400], np.array([5, 2]), np.arange(0)],
    ids=lambda rows: f"{len(rows)}",
)
def test_copies_are_right_and_leave_little_of_the_file_resident(written, rows):
    path, records = written
    mapped = np.asarray(np.memmap(path, RECORD, "r", OFFSET))
    np.testing.assert_array_equal(copied_fields(mapped, "id", "time"), [records["id"], records["time"]])
    np.testing.assert_array_equal(gathered(mapped["wave"], rows, np.dtype("f4")), records["wave"][rows])
    if sys.platform == "linux":
        assert resident_share(path) < 0.25


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's mappings")
def test_events_give_back_the_snippets_that_were_read_a_few_at_a_time(written):
    mapped = np.asarray(np.memmap(written[0], RECORD, "r", OFFSET))
    events = Events(np.arange(COUNT), np.ones(COUNT, np.uint16), Snippets.of(mapped["wave"], 30000.0))
    assert sum(events[at : at + 1000].snippets.load().sum() for at in range(0, COUNT, 1000)) == written[1]["wave"].sum()
    events.release()
    assert resident_share(written[0]) < 0.25


def test_a_private_mapping_keeps_its_changes(written):
    mapped = np.memmap(written[0], RECORD, "c", OFFSET)
    mapped["id"] = 7
    assert all((copied_fields(mapped, "id")[0] == 7).all() for _ in range(2))


def test_an_array_on_disk_keeps_its_values_and_gives_back_its_memory():
    values = np.arange(8_000_000)
    before = psutil.Process().memory_info().rss
    moved = moved_to_disk(values)
    if sys.platform == "linux":
        assert psutil.Process().memory_info().rss - before < values.nbytes / 4
    assert moved_to_disk(moved) is moved
    np.testing.assert_array_equal(moved, values)


def test_with_no_temporary_folder_it_stays_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    np.testing.assert_array_equal(moved_to_disk(values := np.arange(1_000_000)), values)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_large_arrays_of_an_npz_read_as_small_ones_do_and_outlive_the_file(tmp_path, monkeypatch, save, order):
    arrays = small_arrays()
    save(path := tmp_path / "large.npz", **arrays | {"waveform": arrays["waveform"].copy(order)})
    in_memory = read_recording(path)
    monkeypatch.setattr(npz, "LARGE_BYTES", 1000)
    monkeypatch.setattr(npz, "on_disk", partial(on_disk, least_bytes=0))
    large = read_recording(path)
    path.write_bytes(b"")
    assert_same_recording(large, in_memory)


def test_damage_in_a_large_array_is_noticed(tmp_path, monkeypatch):
    np.savez(path := tmp_path / "large.npz", **(arrays := small_arrays()))
    content = bytearray(path.read_bytes())
    content[content.index(arrays["waveform"].tobytes()) + 9000] ^= 1
    path.write_bytes(content)
    monkeypatch.setattr(npz, "LARGE_BYTES", 1000)
    with pytest.raises(KinewaveError, match="CRC"):
        read_recording(path)
