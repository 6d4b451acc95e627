"""Open a scan of any kind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError, as_path
from plds_cli.inputs.files import is_table
from plds_cli.inputs.scans.bundles import FEWEST_FILES, LEFT, RIGHT, Bundle, expanded, paired, series_of, side_in_name
from plds_cli.inputs.scans.images import Source, from_image, open_image
from plds_cli.inputs.scans.tabular import from_array, from_frame, open_table
from plds_cli.inputs.spaces import Grid, Hemispheres, Surface
from plds_cli.model.core.records import Array
from plds_cli.options.declare import AUTO
from plds_cli.options.groups import REGION_ROWS

Scan = Any  # a path, a Bundle, an array, a nibabel image or a pandas DataFrame


def is_path(scan: Scan) -> bool:
    return isinstance(scan, str | Path)


def _peek(path: Path) -> Source | None:
    """Open an image without warnings, or return None. A file that cannot be opened is reported when it is read."""
    try:
        with log.muted():
            return open_image(path)
    except PldsError:
        return None


def side_of(path: Path) -> str:
    if path.suffix.lower() == ".gii" and (side := side_in_name(path)):  # opening GIFTI reads all its values
        return side
    return getattr(getattr(_peek(path), "space", None), "structure", "")


def _are_volumes(paths: list[Path]) -> bool:
    ends = (_peek(path) for path in (paths[0], paths[-1]))
    return len(paths) >= FEWEST_FILES and all(end and end.length == 1 and isinstance(end.space, Grid) for end in ends)


def gathered(scans: Sequence[Scan]) -> list[Scan]:
    """Return the scans, with the files that together make one scan joined in a Bundle."""
    if not all(map(is_path, scans)):
        return list(scans)
    joined: list[Scan] = []
    for path in map(Path, scans):
        files = expanded(path)
        if files and _are_volumes(files):
            joined.append(series_of(files, path.resolve().name if path.is_dir() else None))
        else:
            joined += files if files and not path.is_dir() else [path]
    if all(map(is_path, joined)) and joined and not is_table(joined[0]) and _are_volumes(joined):
        folders = dict.fromkeys(path.parent for path in joined)
        return [series_of(path for path in joined if path.parent == folder) for folder in folders]
    return list(paired(joined, side_of)) if all(map(is_path, joined)) and len(joined) > 1 else joined


def open_bundle(bundle: Bundle) -> Source:
    first, *rest = sources = [open_image(path) for path in bundle.paths]
    if bundle.hemispheres:
        left, right = first.space, rest[0].space
        if first.length != rest[0].length or not (isinstance(left, Surface) and isinstance(right, Surface)):
            raise PldsError(
                f"{first.path} has {first.length} volumes and {rest[0].path} {rest[0].length}. "
                "Give both sides of one run."
            )
        space = Hemispheres(replace(left, structure=LEFT), replace(right, structure=RIGHT))

        def volumes() -> Iterator[Array]:
            return (np.concatenate(both, axis=None) for both in zip(first.volumes(), rest[0].volumes(), strict=True))

        return replace(first, space=space, volumes=volumes, parts=bundle.paths, title=bundle.name)
    for source in sources:
        if source.length > 1 or getattr(source.space, "shape", None) != getattr(first.space, "shape", ()):
            raise PldsError(
                f"{source.path} is not a single volume on the grid of {first.path}. Leave it out of the series."
            )
    if any(
        not np.allclose(getattr(source.space, "affine", 0), getattr(first.space, "affine", 0), atol=0.01)
        for source in rest
    ):
        log.warn(f"The volumes from {first.path} on lie differently in space, as before reslicing. Use resliced ones.")
    return Source(
        first.path,
        first.space,
        len(sources),
        None,
        lambda: (v for source in sources for v in source.volumes()),
        bundle.paths,
        bundle.name,
    )


def open_scan(scan: Scan, orientation: str = AUTO) -> Source:
    if is_path(scan) and len(joined := gathered([scan])) == 1:
        scan = joined[0]
    if isinstance(scan, np.ndarray):
        return from_array(Path("array"), scan.T if orientation == REGION_ROWS else scan, None, orientation != AUTO)
    if hasattr(scan, "select_dtypes"):
        return from_frame(scan, orientation)
    if isinstance(scan, Bundle):
        source = open_bundle(scan)
    elif hasattr(scan, "to_file_map"):
        stored = getattr(getattr(scan, "dataobj", None), "file_like", None)
        source = from_image(Path(stored if isinstance(stored, str) else "image"), scan)
    elif is_table(as_path(scan, "A scan that is no image, array or DataFrame")):
        return open_table(Path(scan), orientation)
    else:
        source = open_image(Path(scan))
    if source.length == 1:
        raise PldsError(
            f"{source.path} is a single 3-D volume, not a time series. "
            "If it is the mask, the scan and mask are swapped: give the 4-D scan first and this after --mask."
        )
    return source
