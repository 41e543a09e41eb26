"""How the searches grow with duration and channels.

Give sizes such as `default:96x10` (preset, channels, blocks) to run only those. The paper's largest takes an hour.
"""

import re
import sys
from collections.abc import Iterator

from benchmarks.measuring import WORK, measured, simulated, table

SIZES = [f"{preset}:{size}" for preset in ("default", "paper") for size in ("96x10", "96x100", "384x10", "1024x10")]


def rows() -> Iterator[list[object]]:
    """Time the whole command, with its code already compiled."""
    first: dict[str, float] = {}
    for preset, channels, blocks in (re.split("[:x]", size) for size in sys.argv[1:] or SIZES):
        command = "-m", "kinewave", "train", "--preset", preset, "-o", WORK / "searched.kwm"
        measured(*command, simulated(8, 1))
        seconds, gigabytes = measured(*command, simulated(int(channels), int(blocks)))
        times = seconds / first.setdefault(preset, seconds)
        yield [preset, channels, blocks, f"{seconds:.0f}", f"{times:.1f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    table(["Preset", "Channels", "Blocks", "Seconds", "× the first", "Peak memory (GB)"], rows())
