"""`kinewave simulate` and `kinewave replay`."""

import math
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from kinewave.base.atomic import check_output
from kinewave.base.errors import KinewaveError, warn
from kinewave.cli.options import AS_RECORDED, Json, Output, Reading, print_fields, print_json
from kinewave.formats import write_recording
from kinewave.formats.estimates_csv import write_estimates
from kinewave.protocol.flight_file import is_flight_file
from kinewave.protocol.keys import load_token
from kinewave.protocol.wire import DEFAULT_INGEST
from kinewave_clients.control import Control
from kinewave_clients.link import Link
from kinewave_clients.replay import report
from kinewave_clients.replay.events import play_recording, score
from kinewave_clients.replay.flight import play_flight

Ingest = Annotated[str, Parameter(help="The service's ingest address.")]
Keys = Annotated[Path | None, Parameter(help="A folder from `kinewave keys`, if the service uses one.")]
Speed = Annotated[str, Parameter(help="Times real speed, or max.")]
TIMEOUT_S = 5.0
_MOST_SCORED_BYTES = 2 * 10**9


def parse_speed(speed: str) -> float | None:
    """Return None for flat out."""
    try:
        if speed == "max" or 0 < float(speed) < math.inf:
            return None if speed == "max" else float(speed)
    except ValueError:
        pass
    raise KinewaveError(f"--speed must be a number above 0, or max, not {speed!r}")


def simulate(
    *, output: Output, seed: int = 0, channels: int = 96, blocks: int = 10, voltage: Path | None = None
) -> None:
    """Write a simulated recording of 3D centre-out reaches, with waveforms, sort labels and trials.

    Args:
        seed: The same seed gives the same recording.
        channels: Electrodes, of which about one in 32 is dead.
        blocks: Blocks of 26 reaches, each about 70 s long.
        voltage: Also write its voltage to this flat binary file: int16 microvolts at 30 kHz, 4 MB a channel and block.
    """
    from kinewave_clients.simulation import session
    from kinewave_clients.simulation.voltage import write_voltage

    for path in filter(None, (output, voltage)):
        check_output(path)
    if voltage and voltage.resolve() == output.resolve():
        raise KinewaveError("--voltage and --output must be different files")
    recording = session.simulate(seed=seed, channels=channels, blocks=blocks)
    write_recording(recording, output)
    print(f"Wrote {output}: {sum(recording.events_by_channel().values()):,} events, {26 * blocks} reaches")
    if voltage:
        write_voltage(recording, voltage, seed)
        print(f"Wrote {voltage}: read it with --channels {channels} --sample-rate 30000")


def replay(
    recording: Path,
    /,
    *,
    ingest: Ingest = DEFAULT_INGEST,
    speed: Speed = "1",
    output: Annotated[Path | None, Parameter(name=["--output", "-o"], help="Write the estimates as CSV.")] = None,
    send_kinematics: bool = False,
    control: str | None = None,
    takeover: bool = False,
    allow_differences: bool = False,
    keys: Keys = None,
    as_json: Json = False,
    reading: Reading = AS_RECORDED,
) -> None:
    """Stream a recording to a service, and report accuracy and latency.

    Args:
        recording: A recording in any supported format.
        send_kinematics: Send the kinematics too, as a rig does during calibration.
        control: The service's HTTP address. A flight recording's models and control changes are repeated there.
        takeover: Take the stream from a rig that is connected; with --control, also start a service that is stopped.
        allow_differences: Do not fail if a flight recording's estimates come out otherwise than they were sent.
    """
    pace = parse_speed(speed)
    if output:
        check_output(output, recording, reading.kinematics)
    is_flight = recording.is_file() and is_flight_file(recording)
    if control and not is_flight:
        raise KinewaveError("--control is for flight recordings, which hold control changes")
    is_huge = is_flight and recording.stat().st_size > _MOST_SCORED_BYTES
    if is_huge:
        warn(f"accuracy is not scored: that would need all of {recording.name} in memory; see `kinewave evaluate`")
    data = None if is_huge else reading.read_what_can_be(recording)
    extra: dict[str, Any] = {}
    with ExitStack() as stack:
        link = stack.enter_context(closing(Link(ingest, keys, TIMEOUT_S)))
        if is_flight or not data:
            api = stack.enter_context(Control(control, token=load_token(keys) if keys else None)) if control else None
            played, extra = play_flight(link, recording, pace, api, takeover, quiet=not is_huge)
        else:
            played = play_recording(link, data, pace, send_kinematics, takeover)
    welcome = link.welcome
    assert welcome
    summary = {**report.summarise(played, welcome), **score(data, welcome, played), **extra}
    for reason, bins_of in played.estimates.halted().items():
        halted = f"stalled ({reason})" if reason else "stopped"
        warn(f"the service was {halted} for {bins_of:,} bins, whose estimates are of no movement")
    if output:
        if not welcome.bin_ns or played.estimates.sizes != {len(welcome.outputs)}:
            raise KinewaveError(f"cannot write {output}: there are no estimates, or their dimensions changed")
        write_estimates(output, welcome.outputs, played.estimates.bins, welcome.bin_ns, played.estimates.values())
    if as_json:
        print_json(summary)
    else:
        print_fields(report.fields(summary, pace is None))
    if extra.get("different") and not allow_differences:
        raise KinewaveError(
            f"{extra['different']:,} estimates differ from the {extra['recorded']:,} that were recorded; "
            f"give {'' if control else '--control URL to repeat its settings, or '}--allow-differences"
        )
