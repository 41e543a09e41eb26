import json
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from tests.support.commands import KINEWAVE, as_json, run, succeed
from tests.support.service import wait_until
from tests.support.synthetic import tuned_counts

distributed = pytest.importorskip("distributed")
WORKER_BYTES = 600_000_000
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler's address, a client of it, and its two workers' processes."""
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(subprocess.Popen([*DASK, *arguments, *LOOPBACK], stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        card = tmp_path / "scheduler.json"
        start("scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--memory-limit", str(WORKER_BYTES), "--local-directory", tmp_path]
        workers = [start("worker", address, "--name", f"w{index}", *options) for index in range(2)]
        client = stack.enter_context(distributed.Client(address))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def test_a_cluster_gives_the_local_results_even_if_a_busy_worker_is_killed(tmp_path, files, cluster):
    address, client, workers = cluster
    succeed("simulate", "-o", tmp_path / "second.npz", "--seed", 1, "--channels", 12, "--blocks", 1)
    training = ["train", files / "recording.npz", tmp_path / "second.npz", "--preset", "paper"]
    succeed(*training, "-o", tmp_path / "local.kwm")
    with subprocess.Popen([*KINEWAVE, *training, "-o", tmp_path / "spread.kwm", "--scheduler", address]) as process:
        victim = next(url for url, one in client.scheduler_info()["workers"].items() if one["name"] == "w0")
        wait_until(lambda: any("on_worker" in str(key) for key in client.processing()[victim]))
        workers[0].kill()
    assert process.returncode == 0
    assert (tmp_path / "spread.kwm").read_bytes() == (tmp_path / "local.kwm").read_bytes()

    np.savez(tmp_path / "counts.npz", **tuned_counts())
    comparing = ["compare", tmp_path / "counts.npz", "-o", tmp_path / "c.html"]
    assert as_json(*comparing, "--scheduler", address) == as_json(*comparing)


def test_the_default_search_pools_days_on_limited_workers_as_it_does_here(tmp_path, cluster):
    address, client, workers = cluster
    days, whole = [tmp_path / f"day-{day}.npz" for day in range(5)], tuned_counts(bins=15_000)
    for path, rows in zip(days, np.split(np.arange(15_000), 5), strict=True):
        np.savez(
            path,
            **{name: value[rows] if np.ndim(value) else value for name, value in whole.items()}
            | {"start_time": rows[0] * 0.05},
        )
    succeed("train", *days, "-o", tmp_path / "local.kwm")
    with subprocess.Popen(
        [*KINEWAVE, "train", *days, "-o", tmp_path / "spread.kwm", "--scheduler", address]
    ) as process:
        victim = next(url for url, one in client.scheduler_info()["workers"].items() if one["name"] == "w0")
        wait_until(lambda: client.processing()[victim])
        workers[0].kill()
    assert process.returncode == 0
    assert (tmp_path / "spread.kwm").read_bytes() == (tmp_path / "local.kwm").read_bytes()


def test_a_scheduler_that_is_not_there_is_named(tmp_path, files):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        result = run("train", files / "recording.npz", "-o", tmp_path / "m.kwm", "--scheduler", address)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert address in result.stderr


def test_without_the_flag_nothing_needs_dask_and_with_it_the_error_says_how_to_install(tmp_path):
    np.savez(tmp_path / "counts.npz", **tuned_counts())
    script = "import sys; sys.modules.update(dask=None, distributed=None); from kinewave.cli.main import main; main()"
    command = [sys.executable, "-c", script, "train", "counts.npz", "-o", "m.kwm"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0
    result = subprocess.run([*command, "--scheduler", "x"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert 'pip install ".[dask]"' in result.stderr
