"""How training grows with duration and channels, beside the first release.

Give sizes such as `default:96x10` (preset, channels, blocks) to run only those, and `alone` to leave out the first
release, which needs an hour or two and 12 GB for `paper:1024x10`.
"""

import re
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import kinewave
from benchmarks.measuring import WORK, first_release, measured, simulated, table

SIZES = ["default:96x10", "default:96x100", "default:1024x10", "paper:96x10", "paper:384x10"]
SHORT_S, TURNS = 60, 3


def row(preset: str, channels: int, blocks: int, releases: Sequence[dict[str, str]]) -> list[object]:
    """Time the whole command, with its code already compiled. Short ones take turns, and give their medians."""
    command = "-m", "kinewave", "train", "--preset", preset, "-o", (output := WORK / "searched.kwm")
    for release in releases:
        measured(*command, simulated(8, 1), **release)
    turns, scores = [], []
    while len(turns) < TURNS and (not turns or np.max(turns) < SHORT_S):
        turns.append([])
        for release in releases:
            turns[-1].append(measured(*command, simulated(channels, blocks), **release))
            scores.append(f"{kinewave.load_model(output).held_out_r2:.3f}")
    cells = [
        f"{own:{digits}}" + "".join(f" / {then:{digits}} = {own / then:.2f}" for then in others)
        for (own, *others), digits in zip(np.median(turns, axis=0).T, (".0f", ".2f"), strict=True)
    ]
    return [preset, channels, blocks, *cells, " / ".join(scores[: len(releases)])]


def rows(arguments: Sequence[str]) -> Iterator[list[object]]:
    releases = [{}] if "alone" in arguments else [{}, first_release()]
    for size in [one for one in arguments if one != "alone"] or SIZES:
        preset, channels, blocks = re.split("[:x]", size)
        yield row(preset, int(channels), int(blocks), releases)


if __name__ == "__main__":
    header = ["Preset", "Channels", "Blocks", "Seconds, now / first release", "Peak memory (GB)", "Held-out R²"]
    table(header, rows(sys.argv[1:]))
