"""The whole `--preset paper` joint search at the paper's size, beside one sweep by the paper's short cut."""

from benchmarks.measuring import WORK, measured, simulated, table
from benchmarks.short_cut import sweep_seconds


def search(channels: int, blocks: int, preset: str = "paper") -> tuple[float, float]:
    """Return the seconds and gigabytes of the whole command, with its code already compiled."""
    command = "-m", "kinewave", "train", "--preset", preset, "-o", WORK / "searched.kwm"
    measured(*command, simulated(8, 1))
    return measured(*command, simulated(channels, blocks))


if __name__ == "__main__":
    (seconds, gigabytes), baseline = search(96, 10), sweep_seconds(200, bins=8)
    table(
        ["Search (s)", "Peak memory (GB)", "One short-cut sweep (s)", "Search / sweep"],
        [[f"{seconds:.1f}", f"{gigabytes:.2f}", f"{baseline:.0f}", f"{seconds / baseline:.3f}"]],
    )
