"""How the paper's search grows with duration and channels. It takes about 20 minutes."""

from collections.abc import Iterator

from benchmarks.measuring import table
from benchmarks.search import search

SIZES = {"joint": ((96, 10), (96, 100), (384, 10)), "counts": ((96, 10), (384, 10), (1024, 10))}


def rows() -> Iterator[list[object]]:
    for equations, sizes in SIZES.items():
        first = None
        for channels, blocks in sizes:
            seconds, gigabytes = search(channels, blocks, equations)
            first = first or seconds
            yield [equations, channels, blocks, f"{seconds:.0f}", f"{seconds / first:.1f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    table(["Equations", "Channels", "Blocks", "Seconds", "× the first", "Peak memory (GB)"], rows())
