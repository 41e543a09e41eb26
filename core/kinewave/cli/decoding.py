"""`kinewave decode` and `kinewave evaluate`."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from kinewave.base.atomic import check_output
from kinewave.base.errors import warn
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.decoding import offline, scoring
from kinewave.formats.estimates_csv import write_estimates
from kinewave.model.file import load_model
from kinewave.recording.accuracy import figure, score_line


def decode(model: Path, recording: Path, /, *, output: Output, reading: Reading = AS_RECORDED) -> None:
    """Decode a recording causally, to a CSV row per bin. Kinematics are never read.

    Args:
        model: A model file.
        recording: A recording in any supported format.
    """
    check_output(output, model, recording, reading.kinematics)
    decoder = load_model(model)
    estimates = offline.decode(decoder, reading.read_events(recording))
    write_estimates(output, decoder.outputs, estimates.bins, estimates.bin_ns, estimates.values)
    print(f"Wrote {len(estimates.bins):,} estimates to {output}")


def _details(scores: dict[str, Any], outputs: Sequence[str]) -> dict[str, object]:
    trials = f"{len(scores['trials'])}, MSE {figure(scores['trial_mse'], '.4g')} from the true start"
    return {
        "R2": score_line(scores, outputs),
        "Scored against": scores["against"],
        "MSE": figure(scores["mse"], ".4g"),
        "95% regions": scores["coverage"] and f"hold the truth in {scores['coverage']:.1%} of bins",
        "Bins": f"{scores['bins']:,}",
        "Trials": trials if scores["trials"] else None,
    }


def evaluate(
    model: Path,
    recording: Path,
    /,
    *more: Path,
    last_fraction: float = 1.0,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Score continuous, causal decoding of recordings, and each of their trials.

    Args:
        model: A model file.
        recording: A recording with kinematics.
        more: Further recordings. Each is decoded afresh, and gets a row.
        last_fraction: Score only this share of the time, at the end.
    """
    decoder, rows = load_model(model), []
    for path in (recording, *more):
        scores = scoring.evaluate(decoder, reading.read(path), last_fraction=last_fraction)
        rows.append({"recording": str(path), **scores})
        if rows[-1]["r2"] is not None and rows[-1]["r2"] < 0:
            warn(f"the model does worse than predicting the mean on {path.name}")
    known = [row for row in rows if row["r2"] is not None]
    means = {key: fmean(row[key] for row in known) if known else None for key in ("r2", "mse")}
    if as_json:
        print_json({"model": decoder.id, **({**means, "recordings": rows} if more else scores)})
    elif more:
        lines = {
            f"{at}. {row['recording']}": f"R2 {score_line(row, decoder.outputs)}, MSE {figure(row['mse'], '.4g')}"
            for at, row in enumerate(rows, start=1)
        }
        print_fields(lines | {"Mean": f"R2 {figure(means['r2'])}"})
    else:
        print_fields(_details(rows[0], decoder.outputs))
