"""`kinewave train`."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from rich.console import Console
from rich.text import Text

from kinewave.atomic import check_output
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.model.file import save_model
from kinewave.recording.accuracy import figure
from kinewave_trainer.paper_search import Progress
from kinewave_trainer.settings import Settings
from kinewave_trainer.training import run_training

Scheduler = Annotated[str | None, Parameter(help="Spread the searches over the Dask scheduler at this address.")]
_DEFAULTS = Settings()


@contextmanager
def _showing_progress() -> Iterator[Progress]:
    """Print each step on standard error, under a spinner if that is a terminal."""
    console, start = Console(file=sys.stderr, soft_wrap=True), time.monotonic()
    with console.status("Searching"):
        yield lambda line: console.print(Text(f"[{time.monotonic() - start:5.1f} s] {line}"))


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Keep a copy of each warning that is shown."""
    noted: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *where: Any, **more: Any) -> None:
            noted.append(str(message))
            show(message, *where, **more)

        warnings.showwarning = note
        yield noted


def _score_line(scores: dict[str, Any] | None) -> str:
    if scores is None:
        return "nothing was held out"
    line = f"R2 {figure(scores['r2'])}, MSE {figure(scores['mse'], '.4g')}"
    return line + (f", per-trial MSE {scores['trial_mse']:.4g}" if scores["trials"] else "")


def train(
    *recordings: Path,
    output: Output,
    settings: Annotated[Settings, Parameter(name="*", group="Model")] = _DEFAULTS,
    scheduler: Scheduler = None,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Search for the equations that predict movement best, and freeze them in a model file.

    Args:
        recordings: One or more recordings with kinematics.
    """
    check_output(output, *recordings, reading.kinematics, reading.trials)
    with _noting_warnings() as noted:
        loaded = [reading.read(path) for path in recordings]
        with _showing_progress() as progress:
            training = run_training(loaded, settings, scheduler, progress)
    model, provenance = training.model, training.model.header.provenance
    save_model(model, output)
    if as_json:
        held_out = {key: (provenance["test"] or {}).get(key) for key in ("r2", "mse")}
        print_json(
            {"id": model.id, "equations": len(model.header.equations), **held_out, **provenance, "warnings": noted}
        )
        return
    print_fields(
        {
            "Model": f"{output} ({model.id}), {len(model.header.equations)} equations",
            "Set aside": "; ".join(f"channel {name} ({why})" for name, why in provenance["set_aside"].items()),
            "Held-out score": _score_line(provenance["test"]),
            "Basic count model": provenance["basic_test"] and _score_line(provenance["basic_test"]),
        }
    )
