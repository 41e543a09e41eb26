"""How long a user waits after installing, when nothing is compiled yet, beside the first release."""

from tempfile import TemporaryDirectory

from benchmarks.measuring import WORK, first_release, measured, simulated, table

SERVE = """
import sys
from pathlib import Path
from kinewave_clients import Control
from kinewave_clients.local_service import local_service
with local_service(Path(sys.argv[1])) as addresses, Control(addresses["http"]) as control:
    control.wait_until_ready()
"""


def cold_and_warm(task: str, release: dict[str, str]) -> list[float]:
    with TemporaryDirectory() as cache, TemporaryDirectory() as folder:
        commands = {
            "train": ("-m", "kinewave", "train", simulated(), "-o", WORK / "first.kwm"),
            "serve": ("-c", SERVE, folder),
        }
        return [measured(*commands[task], **release, NUMBA_CACHE_DIR=cache)[0] for _ in range(2)]


def row(task: str) -> list[str]:
    now, then = cold_and_warm(task, {}), cold_and_warm(task, first_release())
    return [task, *(f"{own:.0f} / {other:.0f} = {own / other:.2f}" for own, other in zip(now, then, strict=True))]


if __name__ == "__main__":
    table(["Command", "First run (s), now / first release", "Second run"], map(row, ("train", "serve")))
