"""The entry point. Each command is imported only when it runs."""

import io
import os
import signal
import sys
import warnings
from importlib.metadata import version
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from kinewave.base.errors import KinewaveError, KinewaveWarning

_COMMANDS = {
    "demo": ("kinewave_clients.demo:demo", "Simulate, train, serve and replay."),
    "simulate": ("kinewave_clients.cli:simulate", "Write a simulated recording of a reaching task."),
    "inspect": ("kinewave.cli.inspecting:inspect", "Describe a recording or a model."),
    "convert": ("kinewave.cli.converting:convert", "Write a recording in another format."),
    "detect": ("kinewave.cli.detecting:detect", "Find crossings and spike-band power in voltage."),
    "train": ("kinewave_trainer.cli:train", "Search, fit and freeze a model."),
    "decode": ("kinewave.cli.decoding:decode", "Decode a recording to CSV."),
    "evaluate": ("kinewave.cli.decoding:evaluate", "Score a model on a recording."),
    "compare": ("kinewave_trainer.cli:compare", "Run the paper's comparison of models."),
    "serve": ("kinewave_service.cli:serve", "Run the live decoding service."),
    "rig": ("kinewave_clients.simulation.cli:rig", "Run a simulated subject in a closed loop with a service."),
    "bridge": ("kinewave_clients.bridges.cli:bridge", "Join Open Ephys, Blackrock, LSL, BRAND or UDP to a service."),
    "keys": ("kinewave_service.cli:keys", "Make the keys and token that a service on a network needs."),
    "replay": ("kinewave_clients.cli:replay", "Stream a recording to a service."),
}


def _app() -> App:
    app = App(
        name="kinewave",
        help="Real-time movement decoding from unsorted spikes and their waveforms.",
        version=lambda: version("kinewave"),
        default_parameter=Parameter(negative=()),
        result_action="return_none",
        suppress_keyboard_interrupt=False,
    )
    for order, (name, (home, summary)) in enumerate(_COMMANDS.items()):
        app.command(home, name=name, help=summary, sort_key=order)
    return app


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    print(f"{kind}: {''.join(c if c.isprintable() else '?' for c in line)}", file=sys.stderr)


def _fail(message: object, status: int = 2) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def main() -> None:
    """Run a command. Any failure that the user can act on is one line and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A code page lacks most characters.
    warnings.showwarning = lambda message, *_, **__: _say("warning", message)
    warnings.simplefilter("always", KinewaveWarning)
    # Unwind on a polite kill as on Ctrl-C, so that scratch files and child processes are cleaned up.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _app()(print_error=False, exit_on_error=False)
        sys.stdout.flush()
    except (KinewaveError, CycloptsError) as error:
        _fail(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _fail("there is not enough memory for this")
    except KeyboardInterrupt:
        _fail("interrupted", 130)
