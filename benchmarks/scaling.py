"""How the paper's search grows with duration and channels. Give `joint` or `counts` to run only that part."""

import sys
from collections.abc import Iterator

from benchmarks.measuring import table
from benchmarks.search import search

SIZES = {"joint": ((96, 10), (96, 100), (384, 10)), "counts": ((96, 3), (384, 3), (1024, 3))}


def rows() -> Iterator[list[object]]:
    for equations in sys.argv[1:] or SIZES:
        first = None
        for channels, blocks in SIZES[equations]:
            seconds, gigabytes = search(channels, blocks, equations)
            first = first or seconds
            yield [equations, channels, blocks, f"{seconds:.0f}", f"{seconds / first:.1f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    table(["Equations", "Channels", "Blocks", "Seconds", "× the first", "Peak memory (GB)"], rows())
