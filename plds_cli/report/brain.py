"""Pictures of values on a grid. The subject's left is always on the left, however the file is stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from nibabel.orientations import io_orientation
from scipy import ndimage

from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import LAGGED, Link
from plds_cli.report.palette import FAINT, NEGATIVE, POSITIVE, colour
from plds_cli.report.sketches import strongest

PIXELS = (220, 320)  # along the longest side, for three views and for a single slice
# For a cut across each world axis: the axes that run right and up, and the letters at the left and right edges.
VIEWS = ((1, 2, "PA"), (0, 2, "LR"), (0, 1, "LR"))
GLASS_EDGES, CLOUD_POINTS = 40, 6000


@dataclass(frozen=True)
class Cut:
    pixels: Array  # (height, width, 3)
    caption: str
    sides: str


def z_colours(z: Array, threshold: float) -> Array:
    """(p, 4) orange to yellow above the threshold, blue to pale blue below its negative."""
    share = np.clip((np.abs(z) - threshold) / max(np.abs(z).max() - threshold, 1e-6), 0, 1)[:, None]
    low = np.where(z[:, None] > 0, to_rgb("#b3300a"), to_rgb("#0b4fa8"))
    high = np.where(z[:, None] > 0, to_rgb("#fff35c"), to_rgb("#9ee7ff"))
    return np.hstack(
        [low + share * (high - low), (np.abs(z) >= threshold)[:, None] * np.minimum(0.55 + 1.5 * share, 1)]
    )


def label_colours(labels: Array) -> Array:
    return np.array([(0, 0, 0, 0), *((*to_rgb(colour(k)), 1) for k in range(labels.max()))])[labels]


def scale_colours(values: Array, low: float, high: float) -> Array:
    return colormaps["viridis"]((values - low) / ((high - low) or 1))


class Anatomy:
    """The fitted voxels over the MNI template when they are in that space, else over the scan's mean."""

    def __init__(self, grid: Grid, index: Array, background: Array | None) -> None:
        self.grid, self.index, self.voxels = grid, index, grid.voxels(index)
        self.rows = grid.fill(index, np.arange(1, len(index) + 1), np.int32)
        if background is None or grid.in_mni:
            from nilearn.datasets import load_mni152_template

            template = load_mni152_template(resolution=1)
            self.underlay, self.to_underlay = (
                template.get_fdata(dtype=np.float32),
                np.linalg.solve(template.affine, grid.affine),
            )
        else:
            self.underlay, self.to_underlay = background, np.eye(4)
        self.order = int(self.underlay is not background)
        self.bright = (
            float(np.percentile(np.abs(self.underlay[self.underlay != 0]), 99.5)) if self.underlay.any() else 1.0
        )
        self.body = self.underlay > 0.25 * self.bright
        corners = self._to_grid(np.argwhere(self.body)[::7])
        seen = np.vstack([self.voxels, corners])
        self.low, self.high = seen.min(axis=0) - 0.5, seen.max(axis=0) + 0.5
        orientation = io_orientation(grid.affine)
        self.axes, self.flips = np.argsort(orientation[:, 0]), orientation[:, 1]
        self.extent = float(((self.high - self.low) * grid.zooms).max())
        self.planes = [k for k, view in enumerate(VIEWS) if all(grid.shape[self.axes[a]] > 1 for a in view[:2])] or [2]

    def _to_grid(self, underlay_voxels: Array) -> Array:
        return apply_affine(np.linalg.inv(self.to_underlay), underlay_voxels)

    def peak(self, z: Array) -> Array:
        """The voxel where z is largest once blurred by one voxel, which a single noisy voxel cannot claim."""
        low = self.voxels.min(axis=0)
        box = np.zeros(np.ptp(self.voxels, axis=0) + 1, np.float32)
        box[tuple((self.voxels - low).T)] = z
        return self.voxels[
            ndimage.gaussian_filter(box, 1.0, mode="constant", truncate=2)[tuple((self.voxels - low).T)].argmax()
        ]

    def _along(self, axis: int) -> Array:
        count = max(
            2, round((self.high - self.low)[axis] * self.grid.zooms[axis] / self.extent * PIXELS[len(self.planes) == 1])
        )
        return np.linspace(self.low[axis] + 1e-3, self.high[axis] - 1e-3, count)[:: int(self.flips[axis])]

    def cut(self, plane: int, voxel: Array, colours: Array) -> Cut:
        right, up = self.axes[list(VIEWS[plane][:2])]
        across, down = self._along(right), self._along(up)[::-1]
        points = np.tile(voxel.astype(float), (len(down), len(across), 1))
        points[..., right], points[..., up] = across, down[:, None]
        places = np.moveaxis(apply_affine(self.to_underlay, points), -1, 0)
        grey = ndimage.map_coordinates(self.underlay, places, order=self.order, mode="grid-constant") / self.bright
        nearest = np.rint(points).astype(int)
        within = ((nearest >= 0) & (nearest < self.grid.shape)).all(axis=-1)
        rows = self.rows[tuple(np.moveaxis(nearest * within[..., None], -1, 0))] * within
        paint, alpha = colours[rows - 1, :3], (colours[rows - 1, 3] * (rows > 0))[..., None]
        pixels = (1 - alpha) * 0.8 * np.clip(grey, 0, 1)[..., None] + alpha * paint
        position = apply_affine(self.grid.affine, voxel)[plane]
        return Cut((255 * pixels).astype(np.uint8), f"{'xyz'[plane]} = {round(position)}", VIEWS[plane][2])

    def through(self, voxel: Array, colours: Array) -> list[Cut]:
        return [self.cut(plane, voxel, colours) for plane in self.planes]

    def montage(self, colours: Array, count: int = 8) -> list[Cut]:
        plane = self.planes[-1]
        axis, centre = self.axes[plane], np.median(self.voxels, axis=0)
        levels = np.unique(np.quantile(self.voxels[:, axis], np.linspace(0.04, 0.96, count), method="nearest"))
        return [
            self.cut(plane, np.where(np.arange(3) == axis, k, centre), colours)
            for k in levels[:: int(self.flips[axis])]
        ]

    def cloud(self, labels: Array) -> dict[str, Any]:
        """Points for the 3-D view, within ±1000: the labelled voxels, and the outline of the head."""
        rng, solid = np.random.default_rng(0), ndimage.binary_fill_holes(self.body)
        outline = self._to_grid(np.argwhere(solid & ~ndimage.binary_erosion(solid)))
        chosen = rng.permutation(np.flatnonzero(labels))[:CLOUD_POINTS]
        voxels = np.vstack([self.voxels[chosen], rng.permutation(outline)[: CLOUD_POINTS // 2]])
        points = apply_affine(self.grid.affine, voxels) - apply_affine(self.grid.affine, (self.low + self.high) / 2)
        unit = 1000 / (0.62 * self.extent)
        marks = np.r_[labels[chosen], np.zeros(len(voxels) - len(chosen))]
        size = unit * float(np.median(self.grid.zooms)) * max(1, np.count_nonzero(labels) / CLOUD_POINTS) ** (1 / 3)
        colours = [FAINT, *map(colour, range(labels.max()))]
        return {
            "points": np.column_stack([points * unit, marks]).astype(int).tolist(),
            "size": size,
            "colours": colours,
        }


def glass_brain(links: list[Link], peaks: Array) -> Figure:
    """The strongest edges between the networks' peaks, in MNI space."""
    from nilearn.plotting import plot_glass_brain

    figure = Figure((10, 3.5))
    display = plot_glass_brain(None, figure=figure, alpha=0.35)
    edges = strongest(links, GLASS_EDGES)
    for direction, view in display.axes.items():
        flat = peaks[:, list(VIEWS["xyz".index(direction)][:2])]
        for link in edges:
            weight, lagged = link.weight / abs(edges[-1].weight), link.kind == LAGGED
            arrow: dict[str, Any] = {"arrowstyle": "-|>" if link.arrow else "-", "ls": "--" if lagged else "-"}
            arrow |= {"lw": 0.4 + 2.2 * abs(weight), "shrinkA": 7, "shrinkB": 7, "alpha": 0.85}
            arrow |= {"color": POSITIVE if weight > 0 else NEGATIVE, "connectionstyle": f"arc3,rad={0.15 * lagged}"}
            view.ax.annotate("", flat[link.target], flat[link.source], arrowprops=arrow)
        for k, point in enumerate(flat):
            ring = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": colour(k), "lw": 2 if len(peaks) < 30 else 0.8}
            view.ax.text(
                *point, str(k), ha="center", va="center", size=8 if len(peaks) < 30 else 4, bbox=ring, zorder=1001
            )
    return figure
