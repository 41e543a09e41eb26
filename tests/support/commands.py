"""Run the real `kinewave` command."""

import json
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

KINEWAVE = [sys.executable, "-m", "kinewave"]


def run(*arguments, **options):
    return subprocess.run([*KINEWAVE, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


def succeed(*arguments, **options):
    result = run(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result


def as_json(*arguments, **options):
    return json.loads(succeed(*arguments, "--json", **options).stdout)


def error_line(*arguments, **options):
    """Return the one line of a command that must fail as the manual says."""
    result = run(*arguments, **options)
    assert result.returncode == 2, (result.returncode, result.stderr)
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert not result.stdout
    return result.stderr


def read_csv(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


@contextmanager
def bridge(*arguments, **options):
    command = [*KINEWAVE, "bridge", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
            yield process
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
