"""How the joint searches grow with duration and channels. Give `paper` or `default` for one; `paper` takes hours."""

import sys
from collections.abc import Iterator

from benchmarks.measuring import table
from benchmarks.search import search

SIZES = ((96, 10), (96, 100), (384, 10), (1024, 10))


def rows() -> Iterator[list[object]]:
    for preset in sys.argv[1:] or ("default", "paper"):
        first = None
        for channels, blocks in SIZES:
            seconds, gigabytes = search(channels, blocks, preset)
            first = first or seconds
            yield [preset, channels, blocks, f"{seconds:.0f}", f"{seconds / first:.1f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    table(["Preset", "Channels", "Blocks", "Seconds", "× the first", "Peak memory (GB)"], rows())
