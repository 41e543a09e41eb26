import sys

import numpy as np
import psutil
import pytest

from kinewave.base.mapped import copied_fields, gathered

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
    "rows", [np.arange(COUNT), np.arange(COUNT)[::-7], np.array([5, 2]), np.arange(0)], ids=lambda r: f"{len(r)}"
)
def test_copies_are_right_and_leave_little_of_the_file_resident(written, rows):
    path, records = written
    mapped = np.asarray(np.memmap(path, RECORD, "r", OFFSET))
    np.testing.assert_array_equal(copied_fields(mapped, "id", "time"), [records["id"], records["time"]])
    np.testing.assert_array_equal(gathered(mapped["wave"], rows, np.dtype("f4")), records["wave"][rows])
    if sys.platform == "linux":
        assert resident_share(path) < 0.25


def test_a_private_mapping_keeps_its_changes(written):
    mapped = np.memmap(written[0], RECORD, "c", OFFSET)
    mapped["id"] = 7
    assert all((copied_fields(mapped, "id")[0] == 7).all() for _ in range(2))
