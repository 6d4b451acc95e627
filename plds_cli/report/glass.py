"""The brain seen through, from the left, from above and from the right, and where the nodes stand in it."""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
from nibabel.affines import apply_affine

from plds_cli.inputs.masks.bundled import bundled
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array
from plds_cli.report.cortex import Cortex
from plds_cli.report.underlay import Underlay

LEFT, RIGHT = 0, 1
# A node with this share of its weight in each hemisphere is drawn in both.
BILATERAL = 0.25
SUMMIT = 0.9  # of its peak in a hemisphere: the whole of a region, or the tip of a network
# The scale and the origin, in mm, of nilearn's line drawings of the MNI brain.
SCHEMATICS = {"side": ((0.38, 0.38), (-108, -70)), "top": ((0.36, 0.37), (-71, -107))}
PLANES = {"side": [1, 2], "top": [0, 1]}
SILHOUETTE_MM, MARGIN_MM = 4, 9


@dataclass(frozen=True)
class Lines:
    """A drawing in a plane of the brain, in mm."""

    strokes: list[tuple[str, bool]]  # an SVG path, and whether it is a main contour
    low: Array
    high: Array


@dataclass(frozen=True)
class View:
    caption: str
    plane: str
    side: int | None  # the one hemisphere that it shows
    lines: Lines
    origin: complex  # on the page, where y runs down

    @property
    def way(self) -> int:
        return -1 if self.side == LEFT else 1

    @property
    def middle(self) -> float:
        return float(self.origin.real + self.way * (self.lines.low[0] + self.lines.high[0]) / 2)

    def project(self, points: Array) -> Array:
        return points[..., PLANES[self.plane]] @ np.array([self.way, -1j]) + self.origin


@dataclass(frozen=True)
class Glass:
    views: list[View]
    anchors: Array  # (d, 2, 3) each node's place in the left and the right hemisphere; NaN where it has none
    width: float
    height: float
    source: str  # whose drawing or mesh it is, for the credits of a page

    @property
    def bilateral(self) -> int:
        return int(np.isfinite(self.anchors).all(axis=(1, 2)).sum())

    @property
    def unplaced(self) -> int:
        return int(np.isnan(self.anchors).all(axis=(1, 2)).sum())


def _listed(points: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


@cache
def _schematic(plane: str) -> Lines:
    drawing = json.loads(bundled("nilearn", f"plotting/glass_brain_files/brain_schematics_{plane}.json").read_text())
    scale, origin = SCHEMATICS[plane]
    strokes = []
    for path in drawing["paths"]:
        pieces = [np.multiply(item["pts"], scale) + origin for item in path["items"]]
        text = "".join(
            f"M{_listed(curve[:1])}{'C' if len(curve) == 4 else 'L'}{_listed(curve[1:])}" for curve in pieces
        )
        strokes.append((text, path["linewidth"] >= 2))
    low, high = np.reshape(drawing["metadata"]["bounds"], (2, 2)).T * scale + origin
    return Lines(strokes, low, high)


def _silhouette(points: Array, spacing: float) -> Lines:
    """Return the contour around (n, 2) points that are `spacing` mm apart."""
    from contourpy import contour_generator
    from scipy import ndimage

    step = max(spacing, SILHOUETTE_MM)
    first = points.min(axis=0) - 4 * step
    cells = np.rint((points - first) / step).astype(int)
    body = np.zeros(cells.max(axis=0) + 5, bool)
    body[tuple(cells.T)] = True
    body = ndimage.gaussian_filter(ndimage.binary_fill_holes(ndimage.binary_closing(body)).astype(float), 0.8)
    contours = contour_generator(z=body.T).lines(0.4)
    strokes = [(f"M{_listed(np.asarray(line) * step + first)}", True) for line in contours]
    return Lines(strokes, points.min(axis=0) - step, points.max(axis=0) + step)


def anchors_of(points: Array, rows: Array, maps: Array, midline: float) -> Array:
    """Return (d, 2, 3): in each hemisphere that a map reaches, the point nearest the centre of its summit.

    Each of the (n, 3) `points` has its row of `maps` in `rows`. A map reaches as far as half its peak.
    """
    anchors = np.full((maps.shape[1], 2, 3), np.nan)
    for k, loadings in enumerate(maps.T):
        core = np.flatnonzero(((loadings >= loadings.max() / 2) & (loadings > 0))[rows])
        places, weights = points[core], loadings[rows[core]]
        for side, inside in enumerate((places[:, 0] < midline, places[:, 0] >= midline)):
            if inside.any() and weights[inside].sum() >= BILATERAL * weights.sum():
                summit = places[inside & (weights >= SUMMIT * weights[inside].max())]
                anchors[k, side] = summit[np.linalg.norm(summit - summit.mean(axis=0), axis=1).argmin()]
    return anchors


def _side_by_side(lines: dict[str, Lines], anchors: Array, source: str) -> Glass:
    height = max(float(outline.high[1] - outline.low[1]) for outline in lines.values()) + 2 * MARGIN_MM
    views, left = [], 0.0
    for caption, plane, side in (("left", "side", LEFT), ("from above", "top", None), ("right", "side", RIGHT)):
        low, high = lines[plane].low, lines[plane].high
        start = left + MARGIN_MM + (high[0] if side == LEFT else -low[0])
        views.append(View(caption, plane, side, lines[plane], complex(start, (height + low[1] + high[1]) / 2)))
        left += high[0] - low[0] + 2 * MARGIN_MM
    return Glass(views, anchors, float(left), height, source)


def glass_brain(underlay: Underlay, maps: Array) -> Glass | None:
    """Return the views for the (p, d) `maps`, or None where they have no place on a brain."""
    space, background, midline, spacing = underlay.space, underlay.background, 0.0, 0.0
    if isinstance(space, Grid):
        points, rows, body = space.positions(underlay.index), underlay.rows, None
        source = "schematic" if background is None or space.in_mni else "scan"
        if background is not None and source == "scan":
            head = np.argwhere(background > 0.25 * np.percentile(background, 99.5))
            body, spacing = np.vstack([points, apply_affine(space.affine, head)]), float(space.zooms.max())
            midline = float(np.median(body[:, 0]))
    elif cortex := Cortex.fitting(space, underlay.index):
        body, used, source = cortex.points, cortex.rows > 0, cortex.source
        points, rows = body[used], underlay.rows[cortex.rows[used] - 1]
    else:
        return None
    lines = {
        plane: _schematic(plane) if body is None else _silhouette(body[:, axes], spacing)
        for plane, axes in PLANES.items()
    }
    return _side_by_side(lines, anchors_of(points, rows, maps, midline), source)
