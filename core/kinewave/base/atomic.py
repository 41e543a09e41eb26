"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kinewave.base.errors import KinewaveError


def check_output(path: Path, *inputs: Path | None) -> None:
    """Fail before a long job, not after it, if its result could not be written."""
    if path.is_dir():
        raise KinewaveError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise KinewaveError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise KinewaveError(f"cannot write {path}: the folder is read-only")
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise KinewaveError(f"cannot write {path}: it is also an input")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    check_output(path)
    if path.exists() and not path.is_file():  # A device or pipe must be written to, not replaced.
        yield path
        return
    scratch = path.with_name(f".{secrets.token_hex(6)}.part{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise KinewaveError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
