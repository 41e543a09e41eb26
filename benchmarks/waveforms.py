"""What real waveforms add: position from the counts alone, from counts and features, and from sorted units.

Give recordings that have features or waveforms, sort labels and position, in any format.
"""

import sys
import warnings
from pathlib import Path

import kinewave
from benchmarks.measuring import table
from kinewave_trainer import Settings, train

KINDS = ("counts", "joint", "sorted")


def row(path: Path) -> list[str]:
    recording = kinewave.read_recording(path)
    models = (train(recording, Settings(equations=kind, target="position", bin_ms=100)) for kind in KINDS)
    return [path.stem, *(f"{model.held_out_r2:.2f}" for model in models)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table(["R²", *KINDS], map(row, map(Path, sys.argv[1:])))
