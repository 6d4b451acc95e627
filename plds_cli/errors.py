"""The errors that plds raises on purpose. Each message names the file, the cause and the way out."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class PldsError(Exception):
    """Bad data or a failed fit. The command line exits with status 1."""


class UsageError(PldsError):
    """Options that are wrong whatever the data. The command line exits with status 2."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """The mathematics knows no file names, so its errors get one here."""
    try:
        yield
    except PldsError as error:
        raise PldsError(f"{source}: {error}") from error


def as_path(value: object, what: str) -> Path:
    """Return `value` as a path, or refuse a Python caller who gave something else."""
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{what} must be given as a path, not as {type(value).__name__}.")
    return Path(value)
