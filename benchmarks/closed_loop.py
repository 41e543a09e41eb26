"""A simulated subject's day, through the API alone, for several seeds. Give seeds to run only those."""

import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.measuring import table
from kinewave_clients import Control
from kinewave_clients.local_service import KINEWAVE, local_service
from kinewave_clients.simulation.centre_out import Reach, summarise

SEEDS = (0, 1, 2)
CHANNELS, CALIBRATION_S, BLOCK_S, FAIL_AT_S, TRACKING_S = 48, 120, 90, 20, 10.0
MODELS: dict[str, dict[str, Any]] = {
    "basic counts": {"equations": "counts", "search": "none"},
    "searched counts": {"equations": "counts"},
    "dkf": {"decoder": "dkf"},
    "joint": {},
}


class Day:
    def __init__(self, seed: int, ingest: str, control: Control) -> None:
        self.control = control
        self._rig = [
            *KINEWAVE,
            "rig",
            "--ingest",
            ingest,
            "--speed",
            "max",
            "--json",
            "--seed",
            str(seed),
            "--channels",
            str(CHANNELS),
        ]

    def block(self, *options: object, seconds: float = BLOCK_S, after_s: float = 0) -> dict[str, Any]:
        """Run a block, and score the reaches that start after a moment."""
        printed = json.loads(subprocess.check_output([*self._rig, "--seconds", str(seconds), *map(str, options)]))
        return summarise([Reach(**one) for one in printed["reaches"] if one["start_s"] >= after_s]) | {
            "failed": printed["failed_channels"]
        }

    def recorded(self, *options: object) -> str:
        self.control.start_recording()
        self.block(*options, seconds=CALIBRATION_S)
        return self.control.stop_recording()

    def train(self, recording: str, **options: object) -> dict[str, Any]:
        job = self.control.job(self.control.start_job(recording=recording, activate=True, **options), wait=True)
        assert job["activated"], job
        return job


def results(day: Day) -> Iterator[tuple[str, dict[str, Any]]]:
    control = day.control
    yield "the hand", day.block("--block", 1)
    calibration = day.recorded()
    for name, options in MODELS.items():
        joint = day.train(calibration, **options)
        yield name, day.block("--block", 1) | {"r2": joint["r2"]}
    day.train(day.recorded("--block", 2), intention=True, refit=True)
    yield "joint after ReFIT", day.block("--block", 1)

    control.activate(joint["model"])
    failing = "--block", 3, "--fail-fraction", 0.25, "--fail-at"
    yield "a quarter fail", day.block(*failing, FAIL_AT_S, after_s=FAIL_AT_S)
    day.block(seconds=20)  # So that the electrodes are known to be healthy again.
    control.settings(auto_drop=True)
    yield "a quarter fail, auto_drop", (dropped := day.block(*failing, FAIL_AT_S, after_s=FAIL_AT_S))
    control.settings(auto_drop=False)
    control.disable_only([])
    day.train(calibration, exclude=dropped["failed"])
    yield "a quarter fail, retrained without them", day.block(*failing, FAIL_AT_S, after_s=FAIL_AT_S)

    control.activate(joint["model"])
    drifting = "--block", 4, "--drift", 0.3
    yield "drift, frozen", day.block(*drifting, seconds=2 * BLOCK_S)
    control.settings(baseline_s=TRACKING_S)
    yield "drift, baseline_s", day.block(*drifting, seconds=2 * BLOCK_S)
    control.settings(baseline_s=None, bias_s=TRACKING_S)
    yield "drift, bias_s", day.block(*drifting, seconds=2 * BLOCK_S)


def cell(found: list[dict[str, Any]], key: str, pattern: str) -> str:
    values = [one[key] for one in found if one.get(key) is not None]
    return f"{np.mean(values):{pattern}} ({min(values):{pattern}} to {max(values):{pattern}})" if values else ""


if __name__ == "__main__":
    scores = defaultdict(list)
    for seed in map(int, sys.argv[1:] or SEEDS):
        with (
            TemporaryDirectory() as folder,
            local_service(Path(folder), "--stall-ms", "60000") as where,
            Control(where["http"]) as api,
        ):
            api.wait_until_ready()
            for condition, result in results(Day(seed, where["ingest"], api)):
                scores[condition].append(result)
                print(seed, condition, result, file=sys.stderr, flush=True)
    patterns = {"r2": ".2f", "success_rate": ".0%", "time_to_target_s": ".2f", "path_efficiency": ".2f"}
    table(
        ["Mean (range) over seeds", "Offline R²", "Success", "Time to target (s)", "Path efficiency"],
        [[name, *(cell(found, *pair) for pair in patterns.items())] for name, found in scores.items()],
    )
