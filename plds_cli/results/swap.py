"""Exchange some files of a folder for others, all or none, and leave the rest of it alone."""

import json
import os
from contextlib import suppress
from pathlib import Path

from plds_cli.results.ownership import files_in

JOURNAL = ".incoming"  # it appears once the old files are all aside


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _prune(folder: Path, removed: list[Path]) -> None:
    for parent in sorted({parent for path in removed for parent in path.parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def swap(folder: Path, stage: Path, aside: Path, outgoing: list[Path], incoming: list[Path]) -> None:
    """`outgoing` go into `aside`, and `incoming` come from `stage`. Until `aside` is renamed, `undo` can reverse it."""
    aside.mkdir()
    for path in outgoing:
        _move(folder / path, aside / path)
    (stage / JOURNAL).write_text(json.dumps(list(map(str, incoming))))
    _move(stage / JOURNAL, aside / JOURNAL)
    for path in incoming:
        _move(stage / path, folder / path)
    aside.rename(stage / aside.name)
    _prune(folder, outgoing)


def undo(folder: Path, aside: Path) -> None:
    if os.path.exists(aside / JOURNAL):
        incoming = list(map(Path, json.loads((aside / JOURNAL).read_text())))
        for path in incoming:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                (folder / path).unlink()
        (aside / JOURNAL).unlink()
        _prune(folder, incoming)
    for path in files_in(aside):
        _move(aside / path, folder / path)
