"""The data on which ACE is compared with R's acepack.

To write tests/data/acepack.json again, install R with acepack and run
`python -m tests.trainer.equations.acepack_cases`.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

EXPECTED = Path(__file__).parents[2] / "data" / "acepack.json"
ROWS, STORED_EVERY = 4000, 20
_SCRIPT = """
data <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
fit <- acepack::ace(data[, 2:4], data[, 1], lin = 1:3)
cat(sprintf("%.6f", fit$ty))
"""


def cases():
    """Yield a name, a signal, and 3D kinematics. RandomState's streams never change."""
    rng = np.random.RandomState(7)
    kinematics = rng.normal(size=(ROWS, 3))
    drive = kinematics @ [0.6, -0.4, 0.2]
    sparse, dense = rng.poisson(0.6 * np.exp(drive)), rng.poisson(5 * np.exp(0.7 * drive))
    yield "sparse counts", sparse.astype(float), kinematics
    yield "dense counts", dense.astype(float), kinematics
    yield "second moment", np.array([(rng.normal(100, 12, count) ** 2).sum() for count in sparse]), kinematics
    yield "lognormal", np.exp(1.2 * drive + 0.5 * rng.normal(size=ROWS)), kinematics


def r_squared(values, kinematics):
    regressors = np.column_stack([np.ones(len(values)), kinematics])
    return 1 - np.linalg.lstsq(regressors, values)[1][0] / (len(values) * values.var())


if __name__ == "__main__":
    expected = {}
    for name, signal, kinematics in cases():
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(f"{folder}/data.csv", np.column_stack([signal, kinematics]), delimiter=",")
            Path(folder, "ace.R").write_text(_SCRIPT)
            printed = subprocess.check_output(["Rscript", "ace.R", "data.csv"], cwd=folder, text=True)
        found = np.array(printed.split(), dtype=float)
        expected[name] = {"r2": round(r_squared(found, kinematics), 5), "g": found[::STORED_EVERY].round(3).tolist()}
    EXPECTED.write_text(json.dumps(expected) + "\n")
