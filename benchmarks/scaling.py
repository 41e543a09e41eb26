"""How training grows with duration and channels, beside the first release.

Give sizes such as `default:96x10` (method, channels, blocks) to run only those, and `alone` to leave out the first
release, which needs an hour and 12 GB for the paper's largest. The method `compare` is `kinewave compare`.
"""

import re
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import kinewave
from benchmarks.measuring import WORK, first_release, measured, simulated, table

SIZES = ["default:96x10", "default:96x100", "default:1024x10", "paper:96x10", "paper:384x10", "compare:96x10"]
SHORT_S, TURNS = 60, 3


def row(method: str, channels: int, blocks: int, releases: Sequence[dict[str, str]]) -> list[object]:
    """Time the whole command, with its code already compiled. Short ones take turns, and give their medians."""
    output = WORK / ("compared.html" if method == "compare" else "searched.kwm")
    command = "-m", "kinewave", *(["compare"] if method == "compare" else ["train", "--preset", method]), "-o", output
    for release in releases:
        measured(*command, simulated(8, 1), **release)
    turns, scores = [], []
    while len(turns) < TURNS and (not turns or np.max(turns) < SHORT_S):
        turns.append([])
        for release in releases:
            turns[-1].append(measured(*command, simulated(channels, blocks), **release))
            scores.append("" if method == "compare" else f"{kinewave.load_model(output).held_out_r2:.3f}")
    cells = [
        f"{own:{digits}}" + "".join(f" / {then:{digits}} = {own / then:.2f}" for then in others)
        for (own, *others), digits in zip(np.median(turns, axis=0).T, (".0f", ".2f"), strict=True)
    ]
    return [method, channels, blocks, *cells, " / ".join(filter(None, scores[: len(releases)]))]


def rows(arguments: Sequence[str]) -> Iterator[list[object]]:
    releases = [{}] if "alone" in arguments else [{}, first_release()]
    for size in [one for one in arguments if one != "alone"] or SIZES:
        method, channels, blocks = re.split("[:x]", size)
        yield row(method, int(channels), int(blocks), releases)


if __name__ == "__main__":
    header = ["Method", "Channels", "Blocks", "Seconds, now / first release", "Peak memory (GB)", "Held-out R²"]
    table(header, rows(sys.argv[1:]))
