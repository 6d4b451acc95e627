"""The errors that plds raises on purpose. Each message names the file, the cause and the way out."""

from collections.abc import Iterator
from contextlib import contextmanager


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
