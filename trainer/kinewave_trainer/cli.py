"""`kinewave train` and `kinewave compare`."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from rich.console import Console
from rich.text import Text

from kinewave.base.atomic import check_output
from kinewave.base.compiled import COMPILING, before_compiling
from kinewave.base.errors import KinewaveError
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.decoding.ahead import compiling_ahead
from kinewave.model.file import load_model, save_model
from kinewave.recording.accuracy import figure, score_line
from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Target
from kinewave_trainer.comparison import contenders, efficiency
from kinewave_trainer.settings import Settings
from kinewave_trainer.training import run_training
from kinewave_trainer.workers import Progress, open_workers

Scheduler = Annotated[str | None, Parameter(help="Spread the searches over the Dask scheduler at this address.")]
_DEFAULTS = Settings()
_EVENTS_IN_MEMORY = 4_000_000


@contextmanager
def _showing_progress() -> Iterator[Progress]:
    """Print each step on standard error, under a spinner if that is a terminal.

    On a first run, the decoder is compiled on another core meanwhile, since the test at the end needs it.
    """
    console, start = Console(file=sys.stderr, soft_wrap=True), time.monotonic()

    def progress(line: str) -> None:
        console.print(Text(f"[{time.monotonic() - start:5.1f} s] {line}"))

    def compiling() -> None:
        progress(COMPILING)
        compile_decoder()

    with console.status("Searching"), compiling_ahead() as compile_decoder:
        before_compiling(compiling)
        try:
            yield progress
        finally:
            before_compiling(None)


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


def _read_all(paths: Sequence[Path], reading: Reading) -> Iterator[Recording]:
    """Read recordings. Beyond the first few million, their events wait in temporary files."""
    events = 0
    for path in paths:
        recording = reading.read(path)
        events += sum(len(one.events) for one in recording.segments)
        if events > _EVENTS_IN_MEMORY:
            recording = replace(
                recording, segments=tuple(replace(one, events=one.events.on_disk()) for one in recording.segments)
            )
        yield recording


def _score_line(scores: dict[str, Any] | None, outputs: Sequence[str]) -> str:
    if scores is None:
        return "nothing was held out"
    line = f"R2 {score_line(scores, outputs)}, MSE {figure(scores['mse'], '.4g')}"
    return line + (f", per-trial MSE {scores['trial_mse']:.4g}" if scores["trials"] else "")


def train(
    *recordings: Path,
    output: Output,
    settings: Annotated[Settings, Parameter(name="*", group="Model")] = _DEFAULTS,
    refit: Path | None = None,
    report: Path | None = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Search for the equations that predict movement best, and freeze them in a model file.

    Args:
        recordings: One or more recordings with kinematics. Each is a session, and the latest comes last.
        refit: Skip the search: keep this model's equations, and take its weights as a prior.
        report: Also write an HTML page about the model.
    """
    for path in filter(None, (output, report)):
        check_output(path, *recordings, reading.kinematics, reading.trials)
    if report and report.resolve() == output.resolve():
        raise KinewaveError("--report and --output name the same file")
    with _noting_warnings() as noted:
        earlier = load_model(refit) if refit else None
        loaded = list(_read_all(recordings, reading))
        with _showing_progress() as progress:
            training = run_training(loaded, settings, scheduler, progress, earlier)
    model, provenance = training.model, training.model.header.provenance
    save_model(model, output)
    if report:
        from kinewave_trainer.reports.model_report import write_model_report

        write_model_report(report, training, loaded, noted)
    if as_json:
        held_out = {key: (provenance["test"] or {}).get(key) for key in ("r2", "mse")}
        print_json(
            {"id": model.id, "equations": len(model.header.equations), **held_out, **provenance, "warnings": noted}
            | {"read_as": [one.read_as for one in loaded]}
        )
        return
    print_fields(
        {
            "Model": f"{output} ({model.id}), {len(model.header.equations)} equations",
            "Method": f"{provenance['method']}, for a {model.header.decoder} decoder",
            "Set aside": "; ".join(f"channel {name} ({why})" for name, why in provenance["set_aside"].items()),
            "Held-out score": _score_line(provenance["test"], model.outputs),
            "Basic count model": provenance["basic_test"] and _score_line(provenance["basic_test"], model.outputs),
            "By recording": ", ".join(map(figure, provenance["test_by_recording"])) if len(loaded) > 1 else None,
        }
    )


def compare(
    recording: Path,
    /,
    *,
    output: Output,
    target: Target = "velocity",
    bin_ms: float | None = None,
    test_fraction: float = 0.2,
    seed: int = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Run the paper's comparison of models, with a shuffled control, and write it as one HTML page.

    Args:
        recording: A recording with kinematics.
        target: What to decode.
        bin_ms: The width of a bin: 16, unless the recording holds counts in bins of its own.
        test_fraction: The share of the trials, at the end, that the models are compared on.
        seed: Seeds the shuffle and the bootstrap.
    """
    from kinewave_trainer.reports.comparison_report import write_comparison_report

    check_output(output, recording, reading.kinematics, reading.trials)
    settings = Settings(target=target, bin_ms=bin_ms, test_fraction=test_fraction, seed=seed)
    with _noting_warnings() as noted:
        data = reading.read(recording)
        with open_workers(scheduler) as workers, _showing_progress() as progress:
            result = contenders.compare(data, settings, workers, progress)
    summary = efficiency.summarise(result)
    write_comparison_report(output, result, summary, noted)
    if as_json:
        print_json({**summary, "warnings": noted})
        return
    rows = {label: f"{one}; continuous {other}" for label, _, one, other in efficiency.headlines(result)}
    print_fields({"Report": output, "Kalman models": "median efficiency [95% interval]", **rows})
