"""Scans that come as several files: the two hemispheres of a surface, or a 3-D image for each volume."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from plds_cli.errors import PldsError
from plds_cli.inputs.files import has_scan_suffix, is_table, natural, scan_name, with_extension

LEFT, RIGHT = "CortexLeft", "CortexRight"
# What marks each side in a name, as BIDS, FreeSurfer and HCP write it.
_SIDES = (
    ("hemi-L", "hemi-R"), ("lh", "rh"), ("L", "R"), ("left", "right"), ("hemi-l", "hemi-r"), ("LH", "RH"), ("Lh", "Rh"),
    ("Left", "Right"), ("LEFT", "RIGHT"), (LEFT, RIGHT),
)  # fmt: skip
_SURFACES = (".gii", ".mgz", ".mgh")
FSL_SCAN = "filtered_func_data"
FEWEST_FILES = 3  # of a series


@dataclass(frozen=True)
class Bundle:
    """The files that make one scan. As a path, it stands for the first of them."""

    paths: tuple[Path, ...]
    name: str
    hemispheres: bool

    def __fspath__(self) -> str:
        return str(self.paths[0])

    def __str__(self) -> str:
        return str(self.paths[0])


def _swapped(path: Path, side: int, word: str | None = None) -> Path | None:
    """Return the path with its mark for `side` (0 is left) made the other side's, or `word`. None if it has no mark."""
    for marks in _SIDES:
        name, count = re.subn(
            rf"(?<![A-Za-z0-9]){marks[side]}(?![A-Za-z0-9])", marks[1 - side] if word is None else word, path.name
        )
        if count:
            return path.with_name(name)
    return None


def side_in_name(path: Path) -> str:
    return LEFT if _swapped(path, 0) else RIGHT if _swapped(path, 1) else ""


def _pair(left: Path, right: Path) -> Bundle:
    bare = scan_name(_swapped(left, 0, "\x01") or left)
    return Bundle((left, right), re.sub(r"[._-]\x01|\x01[._-]?", "", bare, count=1) or "surface", True)


def with_other_side(path: Path) -> Bundle:
    """Return `path` paired with the other hemisphere's file beside it.

    This serves a command that takes one name, where the fit has both hemispheres.
    """
    for side in (0, 1):
        if (other := _swapped(path, side)) and other.exists():
            return _pair(*(path, other)[:: 1 - 2 * side])
    raise PldsError(f"The fit has both hemispheres, and the other side of {path} is not beside it. Put it there.")


def paired(paths: list[Path], side_of: Callable[[Path], str]) -> list[Path | Bundle]:
    """Return the paths with each left surface joined to the right one of its name.

    Without such names, they are joined in the order given.
    """
    sides = {path: side_of(path) for path in paths if path.name.lower().endswith(_SURFACES) or side_in_name(path)}
    lefts, rights = ([path for path, its_side in sides.items() if its_side == side] for side in (LEFT, RIGHT))
    partners = {left: right for left in lefts if (right := _swapped(left, 0)) in rights and right}
    if not partners and len(lefts) == len(rights) and not any(map(side_in_name, sides)):
        partners = dict(zip(lefts, rights, strict=True))
    return [
        _pair(path, partners[path]) if path in partners else path for path in paths if path not in partners.values()
    ]


def series_of(paths: Iterable[Path], name: str | None = None) -> Bundle:
    """Return 3-D images as one series, in natural order. The two files of an Analyze image count once."""
    files = sorted({scan_name(path): path for path in sorted(paths, reverse=True)}.values(), key=natural)
    start = os.path.commonprefix([scan_name(path) for path in files])  # noqa: RUF071 (these are names, not paths)
    shared = re.sub(r"[-_.]*[0-9]*$", "", start)
    return Bundle(tuple(files), name or shared or "scan", False)


def is_fsl_folder(path: Path) -> bool:
    """Return whether it is a folder of FEAT or MELODIC, which holds one scan among many results."""
    return path.is_dir() and (path.resolve().suffix in (".feat", ".ica") or any(path.glob(f"{FSL_SCAN}.nii*")))


def fsl_scan(folder: Path) -> Path:
    if not (scan := with_extension(folder / FSL_SCAN)).is_file():
        raise PldsError(f"{folder} has no {FSL_SCAN}, and its other images are results. Name the scan itself.")
    return scan


def expanded(path: Path) -> list[Path] | None:
    """Return the images of a folder or a pattern, or None.

    In a folder, one named unlike the rest, such as a mean, is left out.
    """
    if not path.is_dir():
        return (
            sorted(map(Path, glob.glob(str(path)))) or None if glob.has_magic(str(path)) and not path.exists() else None
        )
    families: dict[str, list[Path]] = {}
    for file in sorted(path.iterdir()):
        if has_scan_suffix(file) and not is_table(file) and not file.name.startswith("."):
            families.setdefault(re.sub(r"[0-9]+", "*", scan_name(file)), []).append(file)
    long = {key: files for key, files in families.items() if len({scan_name(file) for file in files}) >= FEWEST_FILES}
    if len(long) > 1:
        raise PldsError(
            f"{path} holds several series ({', '.join(list(long)[:4])}). Name one with a pattern in quotes."
        )
    return next(iter(long.values()), None)
