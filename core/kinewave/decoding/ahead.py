"""Let another process compile the decoder while this one has other work."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_helpers: list[subprocess.Popen[bytes]] = []


@contextmanager
def compiling_ahead() -> Iterator[Callable[[], None]]:
    """Yield a function that starts that process."""

    def start() -> None:
        command = sys.executable, "-P", "-m", "kinewave.decoding.warming"
        _helpers.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        yield start
    finally:
        while _helpers:
            with _helpers.pop() as helper:
                helper.kill()


def wait_for_compiling() -> None:
    """Wait until that process, if there is one, has filled the cache."""
    for helper in _helpers:
        helper.wait()
