"""How the paper's joint search grows with duration and channels. It takes over an hour."""

from collections.abc import Iterator

from benchmarks.measuring import table
from benchmarks.search import search

SIZES = ((96, 10), (96, 100), (384, 10), (1024, 10))


def rows() -> Iterator[list[object]]:
    first = None
    for channels, blocks in SIZES:
        seconds, gigabytes = search(channels, blocks)
        first = first or seconds
        yield [channels, blocks, f"{seconds:.0f}", f"{seconds / first:.1f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    table(["Channels", "Blocks", "Seconds", "× the first", "Peak memory (GB)"], rows())
