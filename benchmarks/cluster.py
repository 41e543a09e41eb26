"""A month of simulated sessions, trained here and then on two small Dask workers, one of which is killed."""

import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster

import kinewave
from benchmarks.measuring import WORK, measured, simulated, table
from kinewave.formats import write_recording
from kinewave.recording.data import Segment

DAYS, WORKER_BYTES = 30, 500_000_000


def month() -> list[Path]:
    """Cut one long simulation into days, so that all are of one array."""
    paths = [WORK / f"day-{day + 1}.npz" for day in range(DAYS)]
    if not all(path.exists() for path in paths):
        whole = kinewave.read_recording(simulated(96, 100))
        (segment,), movement = whole.segments, whole.segments[0].kinematics
        edges = np.linspace(segment.start_ns, segment.last_ns, DAYS + 1).astype(int).tolist()
        for path, start, stop in zip(paths, edges, edges[1:], strict=False):
            own = movement[slice(*movement.time_ns.searchsorted([start, stop]))]
            write_recording(
                replace(whole, segments=(Segment(segment.events.between(start, stop), start, stop, own),)), path
            )
    return paths


def kill_a_busy_worker(client: Client, killed: list[int]) -> None:
    pids = client.run(lambda: psutil.Process().pid)
    while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
        time.sleep(0.02)
    psutil.Process(pids[busy[0]]).kill()
    killed.append(pids[busy[0]])


def main() -> None:
    command, killed = ("-m", "kinewave", "train", *(paths := month()), "-o"), list[int]()
    rows = [["This machine", *measured(*command, WORK / "local.kwm"), ""]]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=WORKER_BYTES, **options) as cluster,
        Client(cluster) as client,
    ):
        threading.Thread(target=kill_a_busy_worker, args=(client, killed), daemon=True).start()
        spread = measured(*command, WORK / "spread.kwm", "--scheduler", cluster.scheduler_address)
        peaks = client.run(lambda: psutil.Process().memory_info().rss)
        rows.append(["Two workers", *spread, f"{max(peaks.values()) / 1e9:.2f}"])
    print(f"{DAYS} files of {sum(path.stat().st_size for path in paths) / 1e9:.1f} GB in all\n")
    table(
        ["Where", "Seconds", "Peak memory here (GB)", "Largest worker at the end (GB)"],
        [[name, f"{seconds:.0f}", f"{size:.2f}", worker] for name, seconds, size, worker in rows],
    )
    assert killed
    assert (WORK / "local.kwm").read_bytes() == (WORK / "spread.kwm").read_bytes()
    print("The two models are the same, byte for byte.")


if __name__ == "__main__":
    main()
