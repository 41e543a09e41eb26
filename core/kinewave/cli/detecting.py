"""`kinewave detect`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Annotated

from cyclopts import Parameter
from rich.console import Console
from rich.progress import Progress

from kinewave.base.atomic import check_output
from kinewave.base.errors import KinewaveError, warn
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.detection import files
from kinewave.detection.settings import Detection, Recipe, parse_detection
from kinewave.formats import blaming, write_recording
from kinewave.formats.contents import Contents
from kinewave.formats.counts import bin_width_ns
from kinewave.formats.request import Request
from kinewave.formats.voltage import Described, open_voltage
from kinewave.model.file import load_model
from kinewave.recording.summary import summarise

Detecting = Annotated[Recipe, Parameter(name="*", group="Detection")]
USUAL_RECIPE, _NOTHING_SAID = Recipe(), Described()
_LINE_EVERY_S = 5.0


@contextmanager
def _progress(samples: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal, and otherwise a line now and then."""
    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task, said_at = bar.add_task("Detecting", total=samples), -_LINE_EVERY_S

        def done(more: int) -> None:
            nonlocal said_at
            bar.advance(task, more)
            if bar.disable and time.monotonic() > said_at + _LINE_EVERY_S:
                said_at = time.monotonic()
                print(f"Detecting: {bar.tasks[0].percentage:.0f}%", file=sys.stderr, flush=True)

        yield done


def _stored(like: Path, recipe: Recipe) -> Detection:
    if recipe != USUAL_RECIPE:
        raise KinewaveError("--like takes every setting of detection from the model, so give no other")
    if not (text := load_model(like).detector):
        raise KinewaveError(f"{like} was not trained on the output of Kinewave's detector")
    return parse_detection(text)


def detect(
    raw: Path,
    /,
    *,
    output: Output,
    recipe: Detecting = USUAL_RECIPE,
    like: Path | None = None,
    bin_ms: float = 16.0,
    plot: Path | None = None,
    described: Annotated[Described, Parameter(name="*", group="The file")] = _NOTHING_SAID,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Find threshold crossings, their waveforms and spike-band power in voltage, and write them as .npz or .nwb.

    Args:
        raw: Blackrock .ns5 or .ns6, Open Ephys, SpikeGLX, Intan, NWB, or a flat binary file.
        like: Use the very settings and thresholds of this model's training data.
        bin_ms: The width of the bins of power.
        plot: Draw each channel's snippets, noise and threshold to this .png, .svg or .pdf file.
    """
    for file in filter(None, (output, plot)):
        check_output(file, raw, reading.kinematics, reading.trials, like)
    if output.suffix.lower() not in (".npz", ".nwb"):
        raise KinewaveError(f"cannot write {output}: its name must end in .npz or .nwb")
    bin_ns, stored = bin_width_ns(bin_ms), _stored(like, recipe) if like else None

    def find(folder: Path, request: Request) -> Contents:
        with blaming(raw), open_voltage(raw, described) as voltage, _progress(voltage.samples) as done:
            if stored:
                stored.check_source(voltage.hz, voltage.channels)
            request.say("voltage", f"{voltage.kind}, {len(voltage.channels)} channels at {voltage.hz:g} Hz")
            return files.detect(voltage, stored or files.measure(voltage, recipe), bin_ns, folder, request, done)

    with TemporaryDirectory(prefix=".kinewave-", dir=output.parent, ignore_cleanup_errors=True) as folder:
        has_movement = raw.suffix.lower() == ".nwb" or (
            bool(reading.position or reading.velocity) and not reading.kinematics
        )
        recording = reading.join(raw, partial(find, Path(folder)), has_movement)
        write_recording(recording, output)
        summary, detection = summarise(recording), parse_detection(recording.acquisition["detector"])
        if plot and summary["events"]:
            from kinewave.cli.waveforms import draw_waveforms

            draw_waveforms(recording, plot)
    if not summary["events"]:
        warn("nothing crossed a threshold, so the recording has only power: check the threshold and the gain")
    limits, rms = [one for one in detection.thresholds_uv if one is not None], detection.rms_uv
    if as_json:
        noise = {"electrodes": detection.channels, "rms_uv": detection.rms_uv, "thresholds_uv": detection.thresholds_uv}
        print_json(summary | noise | {"set_aside": recording.set_aside})
        return
    print_fields(
        {
            "Read as": recording.read_as["voltage"],
            "Noise": f"{min(rms):.3g} to {max(rms):.3g} uV RMS, median {median(rms):.3g}",
            "Thresholds": f"{max(limits):.3g} to {min(limits):.3g} uV",
            "Events": f"{summary['events']:,} on {len(summary['channels'])} channels, in {summary['duration_s']:.1f} s",
            "Wrote": output,
        }
    )
