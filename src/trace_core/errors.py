"""The errors that the product raises on purpose."""

import importlib
from types import ModuleType


class TraceError(Exception):
    """An error whose message is written for the user and names the cause."""


class InputError(TraceError):
    """A file, flag or setting cannot be used. The command line exits with 2."""


class MissionFault(TraceError):
    """Something stopped a running mission. Its map is saved and the command line exits with 1."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module} cannot be imported ({error}). "
            f'Install it from the trace-recon checkout with: pip install ".[{extra}]"'
        ) from error
