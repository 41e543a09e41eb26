"""Run `kinewave` commands as child processes: the clients may not import the trainer or the service."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kinewave.base.errors import KinewaveError

KINEWAVE = (sys.executable, "-m", "kinewave")
_ANY_PORTS = ("--ingest", "tcp://127.0.0.1:*", "--publish", "tcp://127.0.0.1:*", "--http", "127.0.0.1:0")
_EXIT_TIMEOUT_S = 10


@contextmanager
def local_service(data_dir: Path, *arguments: str) -> Iterator[dict[str, str]]:
    """Serve on free loopback ports, and yield the `ingest`, `publish` and `http` addresses."""
    options = ("--data-dir", str(data_dir), "--log-level", "error", "--json", "--until-eof")
    command = [*KINEWAVE, "serve", *arguments, *_ANY_PORTS, *options]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin
        assert process.stdout
        try:
            if not (line := process.stdout.readline()):
                raise KinewaveError("the service did not start")
            yield json.loads(line)
        finally:
            process.stdin.close()
            try:
                process.wait(_EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()
