import numpy as np
import pytest
from scipy.io import savemat

from kinewave import read_recording
from tests.support.recordings import assert_same_recording, small_arrays
from tests.support.synthetic import as_recording, tuned_counts


def save_v73(path, variables, oned_as):
    """As MATLAB does: HDF5 after a 512-byte header, with every array at least 2D and transposed."""
    h5py = pytest.importorskip("h5py")

    def add(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
            elif not np.size(value):
                group.create_dataset(name, data=np.zeros(2, np.uint64)).attrs["MATLAB_empty"] = 1
            else:
                is_column = np.ndim(value) == 1 and oned_as == "column"
                group[name] = np.atleast_2d(value) if is_column else np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        add(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("oned_as", ["row", "column"])
@pytest.mark.parametrize("in_struct", [False, True])
@pytest.mark.parametrize("arrays", [small_arrays(), tuned_counts(bins=80)], ids=["events", "counts"])
def test_it_reads_as_the_npz_does(tmp_path, save, oned_as, in_struct, arrays):
    doubles = {name: np.asarray(value, float) for name, value in arrays.items()} | {"features": np.empty((0, 0))}
    save(tmp_path / "r.mat", {"session": doubles} if in_struct else doubles, oned_as=oned_as)
    assert_same_recording(read_recording(tmp_path / "r.mat"), as_recording(tmp_path, arrays))
