import numpy as np
import pytest
from scipy.io import savemat

from kinewave import read_recording
from tests.support.recordings import assert_same_recording, save_v73, small_arrays
from tests.support.synthetic import as_recording, tuned_counts


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("oned_as", ["row", "column"])
@pytest.mark.parametrize("in_struct", [False, True])
@pytest.mark.parametrize("arrays", [small_arrays(), tuned_counts(bins=80)], ids=["events", "counts"])
def test_it_reads_as_the_npz_does(tmp_path, save, oned_as, in_struct, arrays):
    doubles = {name: np.asarray(value, float) for name, value in arrays.items()} | {"features": np.empty((0, 0))}
    save(tmp_path / "r.mat", {"session": doubles} if in_struct else doubles, oned_as=oned_as)
    assert_same_recording(read_recording(tmp_path / "r.mat"), as_recording(tmp_path, arrays))
