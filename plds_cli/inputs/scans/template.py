"""Whether a scan whose header says MNI is in the adult human template, the only one whose anatomy plds knows."""

import re
from dataclasses import replace

import numpy as np

from plds_cli import log
from plds_cli.inputs.bids import entities
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array

_IS_ADULT = re.compile(r"MNI(152.*|305|Colin27)?|ICBM.*|IXI549Space|fsaverage.*|standard", re.IGNORECASE).fullmatch
# Across and from back to front, in mm. The adult template's brain is 145 by 180, and that of a two-year-old 120 by 150.
SMALLEST_ADULT, SMALLEST_BRAIN = np.array([128, 158]), np.array([30, 40])
SOLID = (0.3, 0.75)  # a brain fills about half of the box around it


def _is_small_brain(volume: Array, grid: Grid) -> bool:
    """Return whether the volume shows a whole brain, on the midline and around the origin, that no adult has."""
    volume = np.nan_to_num(np.asarray(volume, np.float32))
    if not volume.any():
        return False
    bright = np.percentile(volume[volume != 0], 98)
    body = volume != 0 if volume.min() < -0.5 * bright else volume > 0.2 * bright
    spans = [np.flatnonzero(body.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    if not len(spans[0]):
        return False
    corners = np.ravel_multi_index(tuple(span[[0, -1]] for span in spans), grid.shape)
    low, high = np.sort(grid.positions(corners), axis=0)
    size, filled = (high - low)[:2], body.sum() / np.prod([np.ptp(span) + 1 for span in spans])
    is_placed = (low < 0).all() and (high > 0).all() and abs(low[0] + high[0]) < 0.15 * size[0]
    is_small = ((size > SMALLEST_BRAIN) & (size < SMALLEST_ADULT)).all() and size[1] > size[0]
    return bool(is_placed and is_small and SOLID[0] < filled < SOLID[1])


def with_template_checked(source: Source) -> Source:
    """Return the scan, marked `foreign` if its name or the size of its head rules out the adult template."""
    grid, name = source.space, entities(source.path).get("space")
    if not (isinstance(grid, Grid) and grid.in_mni) or (name and _IS_ADULT(name)):
        return source
    if not name and not _is_small_brain(next(source.volumes()), grid):
        return source
    why = f"is in the space {name}" if name else "shows a brain that is smaller than an adult's"
    log.info(f"{source.path} {why}, so the adult MNI template's tissues and names are not used.")
    return replace(source, space=replace(grid, foreign=True))
