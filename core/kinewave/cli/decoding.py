"""`kinewave decode` and `kinewave evaluate`."""

from pathlib import Path

from kinewave.base.atomic import check_output
from kinewave.base.errors import warn
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.decoding import offline, scoring
from kinewave.formats.estimates_csv import write_estimates
from kinewave.model.file import load_model
from kinewave.recording.accuracy import figure
from kinewave.recording.fingerprint import fingerprint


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


def evaluate(
    model: Path,
    recording: Path,
    /,
    *,
    last_fraction: float = 1.0,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Score continuous, causal decoding of a recording, and each of its trials.

    Args:
        model: A model file.
        recording: A recording with kinematics.
        last_fraction: Score only this share of the time, at the end.
    """
    decoder, data = load_model(model), reading.read(recording)
    scores = scoring.evaluate(decoder, data, last_fraction=last_fraction)
    if last_fraction == 1 and fingerprint(data) in decoder.header.provenance.get("data_hashes", ()):
        warn("the model was trained on this recording, so the score flatters it; see --last-fraction")
    if scores["r2"] is not None and scores["r2"] < 0:
        warn("the model does worse than predicting the mean")
    if as_json:
        print_json({"model": decoder.id, **scores})
        return
    each = zip(decoder.outputs, scores["r2_per_dimension"], strict=True)
    trials = f"{len(scores['trials'])}, MSE {figure(scores['trial_mse'], '.4g')} from the true start"
    print_fields(
        {
            "R2": f"{figure(scores['r2'])} ({', '.join(f'{name} {figure(r2)}' for name, r2 in each)})",
            "MSE": figure(scores["mse"], ".4g"),
            "95% regions": scores["coverage"] and f"hold the truth in {scores['coverage']:.1%} of bins",
            "Bins": f"{scores['bins']:,}",
            "Trials": trials if scores["trials"] else None,
        }
    )
