"""The figures that the paper quotes, from `kinewave compare`. Give recordings; with none, a simulated one is used."""

import json
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.measuring import WORK, simulated, table
from kinewave_clients.local_service import KINEWAVE

CLAIMS = {
    ("optimal count", "basic"): "1.81",
    ("optimal joint", "basic"): "2.28",
    ("optimal joint", "optimal count"): "1.30",
    ("LASSO", "optimal joint"): "0.74",
    ("sorted", "optimal joint"): "about 1",
    ("optimal joint", "shuffled control"): "",
}


def column(recording: Path) -> list[str]:
    WORK.mkdir(exist_ok=True)
    start = time.perf_counter()
    found = json.loads(
        subprocess.check_output([*KINEWAVE, "compare", recording, "-o", WORK / "compared.html", "--json"])
    )
    models = {one["name"]: one["efficiency"] for one in found["models"] if one["decoder"] != "ole"}
    cells = [models.get(name, {}).get(against, {}).get("per_trial") for name, against in CLAIMS]
    texts = ["{:.2f} ({:.2f} to {:.2f})".format(one["median"], *one["interval"]) if one else "" for one in cells]
    return [*texts, f"{time.perf_counter() - start:.0f}"]


if __name__ == "__main__":
    paths = list(map(Path, sys.argv[1:])) or [simulated()]
    labels = [*(f"{name} over {against}" for name, against in CLAIMS), "Seconds"]
    table(
        ["", "The paper", *(one.stem for one in paths)],
        zip(labels, [*CLAIMS.values(), ""], *map(column, paths), strict=True),
    )
