"""`kinewave demo`: the main job from end to end, on simulated data."""

import math
import subprocess
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.base.errors import KinewaveError
from kinewave.cli.options import print_fields
from kinewave.formats import write_recording
from kinewave.recording.data import Recording, Segment
from kinewave_clients.cli import TIMEOUT_S
from kinewave_clients.control import Control
from kinewave_clients.link import Link
from kinewave_clients.local_service import KINEWAVE, local_service
from kinewave_clients.replay import report
from kinewave_clients.replay.events import play_recording, score
from kinewave_clients.simulation.session import simulate

_CHANNELS = 64
_TRAINING_S = 240
_BLOCK_S = 65
_LONGEST_S = 3600


def _rehearsal(seconds: float) -> tuple[Recording, Recording]:
    """Return a recording to train on, and the stretch that follows it."""
    whole = simulate(channels=_CHANNELS, blocks=math.ceil((_TRAINING_S + seconds) / _BLOCK_S))
    segment = whole.segments[0]
    # Cut as a reach begins, so that even a short replay has movement to be scored on.
    cut_ns = int(segment.trials_ns[segment.trials_ns[:, 0] <= _TRAINING_S * 10**9, 0].max())
    later = segment.events.between(cut_ns, cut_ns + round(seconds * 1e9))
    held_out = Segment(later, int(later.time_ns[0]), int(later.time_ns[-1]), segment.kinematics)
    return whole.before_row(cut_ns // DEFAULT_BIN_NS, DEFAULT_BIN_NS), replace(whole, segments=(held_out,))


def demo(*, seconds: float = 10.0) -> None:
    """Simulate a recording, train a joint model, serve it, and replay held-out data through real sockets.

    Args:
        seconds: How long to replay, at real speed.
    """
    if not 0.1 <= seconds <= _LONGEST_S:
        raise KinewaveError(f"--seconds must be from 0.1 to {_LONGEST_S}")
    # The service starts first, so that on a first run it compiles while the model trains.
    with tempfile.TemporaryDirectory(prefix="kinewave-") as name, local_service(folder := Path(name)) as addresses:
        print(f"Simulating {_CHANNELS} electrodes during 3D reaches", flush=True)
        training, held_out = _rehearsal(seconds)
        write_recording(training, folder / "simulation.npz")
        print("Training a joint model", flush=True)
        if subprocess.run([*KINEWAVE, "train", "simulation.npz", "-o", "demo.kwm"], cwd=folder, check=False).returncode:
            raise KinewaveError("training failed")
        with Control(addresses["http"]) as control:
            control.wait_until_ready()
            control.activate(control.upload(folder / "demo.kwm"))
        print(f"Replaying {seconds:g} s of held-out data at real speed. Dashboard: {addresses['http']}/", flush=True)
        with closing(Link(addresses["ingest"], None, TIMEOUT_S)) as link:
            played = play_recording(link, held_out, 1.0, with_kinematics=False)
    assert link.welcome
    print_fields(report.fields(report.summarise(played, link.welcome) | score(held_out, link.welcome, played), False))
    print("These figures come from simulation.")
