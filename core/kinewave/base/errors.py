"""What Kinewave raises and warns with. Each message is one line that names the cause."""

import importlib
import warnings
from types import ModuleType


class KinewaveError(Exception):
    """Bad input, or a failure that the user can act on."""


class KinewaveWarning(UserWarning):
    """The work went on, but the user should know something about its result."""


def warn(message: str) -> None:
    """Issue a `KinewaveWarning`."""
    warnings.warn(message, KinewaveWarning, stacklevel=2)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise KinewaveError(
            f'{purpose} needs the {extra} extra ({error}): run pip install ".[{extra}]" in Kinewave\'s source folder'
        ) from error
