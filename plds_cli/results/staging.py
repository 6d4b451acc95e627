"""Results appear whole or not at all: each is made under a hidden name beside its place, then renamed."""

import errno
import glob
import json
import os
import secrets
import shutil
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from plds_cli.errors import PldsError
from plds_cli.results import names

GENERATOR = "plds"


class OutputExistsError(PldsError):
    """The result's name is taken."""


def _prefix(path: Path) -> str:
    return f".{path.name[:100]}.{socket.gethostname()[:40]}-"


def _hidden(path: Path, state: str) -> Path:
    return path.with_name(f"{_prefix(path)}{os.getpid()}-{secrets.token_hex(3)}.{state}")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _clear_after_kill(path: Path) -> None:
    """Remove what a killed process left, and put back an old result that it had just moved aside."""
    for left in path.parent.glob(glob.escape(_prefix(path)) + "*"):
        pid = left.name.removeprefix(_prefix(path)).split("-")[0]
        if pid.isdecimal() and not psutil.pid_exists(int(pid)):
            if left.suffix == ".old" and not path.exists():
                left.rename(path)
            else:
                _remove(left)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a full disk or a read-only folder."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise PldsError(
            f"{path} could not be written: {reason}. {'Free some space' if full else 'Choose another -o'}."
        ) from error


def made_by(folder: Path, command: str) -> bool:
    try:
        return bool(json.loads((folder / names.record(command)).read_text("utf-8"))["generator"] == GENERATOR)
    except (OSError, ValueError, KeyError, TypeError):
        return False


@dataclass(frozen=True)
class Destination:
    """The place of a result: a folder of `command`, or a single file where that is None."""

    path: Path
    command: str | None
    overwrite: bool

    @classmethod
    def claim(
        cls, path: str | Path, command: str | None, overwrite: bool, inputs: Iterable[object] = ()
    ) -> "Destination":
        """Refuse, before any work, what could not be written or must not be replaced."""
        self = cls(Path(path), command, overwrite)
        with writing(self.path):
            place = self.path.resolve()
            _clear_after_kill(place)
            self._check()
            for given in inputs:
                if (
                    isinstance(given, str | Path)
                    and Path(given).exists()
                    and Path(given).resolve().is_relative_to(place)
                ):
                    raise PldsError(f"Writing {path} would destroy {given}, which is an input. Choose another -o.")
            parent = next(folder for folder in place.parents if folder.exists())
            if not parent.is_dir() or not os.access(parent, os.W_OK):
                raise PldsError(f"{path} cannot be written: {parent} is not a writable folder. Choose another -o.")
        return self

    def _check(self) -> None:
        path = self.path
        if not path.exists():
            return
        if self.command and path.is_dir() and path.resolve() == Path.cwd():
            raise PldsError(f"{path} is the current folder, and a result needs one of its own. Choose another -o.")
        if self.command and path.is_dir() and not any(path.iterdir()):
            return
        if not (made_by(path, self.command) if self.command else path.is_file()):
            kind = f"a folder made by 'plds {self.command}'" if self.command else "a file"
            raise PldsError(f"{path} exists and is not {kind}, so even --overwrite leaves it alone. Choose another -o.")
        if not self.overwrite:
            raise OutputExistsError(f"{path} already exists. Add --overwrite to replace it, or choose another -o.")

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield where to write. An error inside the block leaves everything as it was."""
        place = self.path.resolve()
        stage, old = _hidden(place, "partial"), _hidden(place, "old")
        with writing(self.path):
            try:
                stage.mkdir(parents=True)
                made = stage if self.command else stage / self.path.name
                yield made
                self._check()
                if self.overwrite and place.is_dir():
                    place.rename(old)
                try:
                    made.replace(place)
                except OSError:
                    self._check()  # another process got there first
                    raise
            finally:
                if old.exists() and not place.exists():
                    old.rename(place)
                _remove(stage)
                _remove(old)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write one file in place of whatever has its name."""
    with Destination(path, None, True).staged() as stage:
        yield stage
