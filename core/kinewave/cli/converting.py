"""`kinewave convert`."""

from pathlib import Path

from kinewave.base.atomic import check_output
from kinewave.base.errors import warn
from kinewave.cli.options import AS_RECORDED, Output, Reading
from kinewave.formats import write_recording
from kinewave.formats.flight_log import write_tables


def convert(recording: Path, /, *, output: Output, reading: Reading = AS_RECORDED) -> None:
    """Write a recording as .npz or .nwb; or a flight recording's estimates and control changes as .csv.

    Args:
        recording: A recording in any supported format.
    """
    check_output(output, recording, reading.kinematics, reading.trials)
    data = reading.read(recording)
    if data.objection:
        warn(f"{data.name}: {data.objection}")
    if output.suffix.lower() == ".csv":
        print(f"Wrote {' and '.join(map(str, write_tables(data, output)))}")
    else:
        write_recording(data, output)
        print(f"Wrote {output}")
