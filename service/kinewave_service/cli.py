"""`kinewave serve` and `kinewave keys`."""

import sys
import tomllib
from pathlib import Path
from typing import Annotated

from cyclopts import App, ArgumentCollection, Parameter
from cyclopts.config import Dict, Env

from kinewave.base.errors import KinewaveError
from kinewave.base.text import read_text
from kinewave.cli.options import Json, print_fields, print_json
from kinewave.model.file import load_model
from kinewave.protocol.keys import make_keys
from kinewave_service.settings import Settings

_DEFAULTS = Settings()


def _from_file(app: App, commands: tuple[str, ...], arguments: ArgumentCollection) -> None:
    """Fill in, from the TOML file that `--config` names, what flags and the environment left unset."""
    for token in arguments["--config"].tokens:
        if not (path := Path(token.value).expanduser()).is_file():
            raise KinewaveError(f"{token.value}: no such file")
        try:
            settings = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise KinewaveError(
                f"{token.value} is not TOML: {error}; a path with backslashes goes in single quotes"
            ) from None
        # Not `use_commands_as_keys=False`, which silently drops any key that is also a command, such as `keys`.
        Dict(settings, source=token.value)(app, (), arguments)


serve = App(config=[Env("KINEWAVE_", command=False), _from_file])


@serve.default
def _serve(
    model: Path | None = None,
    *,
    config: Path | None = None,
    settings: Annotated[Settings, Parameter(name="*", group="Settings")] = _DEFAULTS,
    as_json: Json = False,
    until_eof: Annotated[bool, Parameter(show=False)] = False,
) -> None:
    """Run the live decoding service.

    Args:
        model: A model to decode with at once, unless the last service on the data folder ended uncleanly.
        config: A TOML file of these settings. Flags come first, then KINEWAVE_* variables, then the file.
        until_eof: Stop when standard input closes, so that the service cannot outlive the demo.
    """
    loaded = load_model(model.expanduser()) if model else None

    from kinewave_service.server import run_service

    def announce(addresses: dict[str, str]) -> None:
        if as_json:
            print_json(addresses)
        else:
            print_fields(
                {"Rigs": addresses["ingest"], "Estimates": addresses["publish"], "Dashboard": addresses["http"]}
            )
        sys.stdout.flush()

    run_service(settings, loaded, model.stem if model else "", announce, until_eof)


def keys(folder: Path, /) -> None:
    """Make CURVE keys and a bearer token, for `serve --keys` and its clients.

    Args:
        folder: A new folder to hold them.
    """
    make_keys(folder)
    print(f"Wrote {folder}. Copy service.key, rig.key_secret and token to each client; the rest stays here.")
