"""Time things, run commands, and print tables."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import median

WORK = Path(os.environ.get("KINEWAVE_BENCHMARK_DIR", Path(tempfile.gettempdir()) / "kinewave-benchmarks"))
"""Simulated recordings and models are kept here between runs. Delete it to start afresh."""
FIRST_RELEASE = "fbc6931"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def interleaved(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Return each one's median seconds, taking turns so that all meet the same machine. The first turn warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: median(taken[1:]) for name, taken in seconds.items()}


def first_release() -> dict[str, str]:
    """Return the environment in which Python imports the first release, taken from this checkout's history."""
    if not (folder := WORK / FIRST_RELEASE).exists():
        WORK.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parents[1])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return {"PYTHONPATH": os.pathsep.join(str(folder / part) for part in ("core", "trainer", "service", "clients"))}


def measured(*command: object, **environment: str) -> tuple[float, float]:
    """Run Python with these arguments, and return its seconds and its peak resident gigabytes (Linux)."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, command)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | environment,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def made(name: str, *command: object) -> Path:
    """Return a file that a `kinewave` command writes, running it if the file is not there yet."""
    WORK.mkdir(exist_ok=True)
    if not (WORK / name).exists():
        measured("-m", "kinewave", *command, "-o", WORK / name)
    return WORK / name


def simulated(channels: int = 96, blocks: int = 10) -> Path:
    """Return a simulated recording; by default, of the paper's size."""
    return made(f"simulated-{channels}x{blocks}.npz", "simulate", "--channels", channels, "--blocks", blocks)


def trained(recording: Path, *options: str) -> Path:
    """Return a model of a recording."""
    return made(f"{recording.stem}{''.join(options)}.kwm", "train", recording, *options)


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    names = list(header)
    print(f"| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
