"""A folder of secrets: CURVE keys for the ZeroMQ sockets, and a bearer token for HTTP."""

import re
import secrets
from os import PathLike
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate

from kinewave.base.errors import KinewaveError
from kinewave.base.text import read_text

SERVICE, RIG, TOKEN = "service", "rig", "token"
TOKEN_RULE = "at least 16 ASCII characters, with no spaces"
_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
"""32 bytes in Z85."""


def is_token(text: str) -> bool:
    """Tell whether text is long enough for a token, and can go in a header."""
    return re.fullmatch(r"[!-~]{16,}", text) is not None


def make_keys(folder: Path) -> None:
    """Write new keys and a token, readable by this user alone."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise KinewaveError(f"{folder} already exists; keys are only made in a new or empty folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.chmod(0o700)
    for owner in (SERVICE, RIG):
        create_certificates(folder, owner)
    (folder / TOKEN).write_text(secrets.token_urlsafe(32) + "\n")
    for file in folder.iterdir():
        file.chmod(0o600)


def _check_readable(path: Path) -> None:
    try:
        path.open("rb").close()
    except PermissionError:
        raise KinewaveError(
            f"this user has no permission to read {path}; under systemd, pass the keys as deploy/keys.conf does"
        ) from None
    except OSError:
        pass


def load_key(folder: str | PathLike[str], owner: str, *, secret: bool) -> tuple[bytes, bytes]:
    """Return a public key, with its secret key if that is asked for."""
    path = Path(folder) / f"{owner}.key{'_secret' if secret else ''}"
    try:
        public, private = load_certificate(path)
    except (OSError, ValueError):
        _check_readable(path)
        raise KinewaveError(f"{path} is missing or is not a key; `kinewave keys` makes them") from None
    if not _KEY.fullmatch(public) or (secret and not _KEY.fullmatch(private or b"")):
        raise KinewaveError(f"{path} is damaged")
    return public, private or b""


def load_token(folder: str | PathLike[str]) -> str:
    """Return the bearer token."""
    path = Path(folder) / TOKEN
    _check_readable(path)
    if not path.is_file() or not is_token(token := read_text(path).strip()):
        raise KinewaveError(f"{path} is missing, or is not {TOKEN_RULE}; `kinewave keys` makes it")
    return token


def connect(socket: zmq.Socket[bytes], address: str, keys: str | PathLike[str] | None) -> None:
    """Connect a client's socket, through CURVE if a folder of keys is given."""
    if keys is not None:
        socket.curve_publickey, socket.curve_secretkey = load_key(keys, RIG, secret=True)
        socket.curve_serverkey = load_key(keys, SERVICE, secret=False)[0]
    socket.ipv6 = "[" in address
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise KinewaveError(f"{address} is not an address like tcp://127.0.0.1:5610 ({error.strerror})") from None
