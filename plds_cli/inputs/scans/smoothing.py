"""Gaussian smoothing of volumes, as three matrix products, which is several times as fast as a sliding filter."""

from typing import Any

import numpy as np

from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array
from plds_cli.threads import blocks

REACH = 4  # standard deviations, as in scipy.ndimage and nilearn
TILE = 16  # the matrices are banded, so each product makes this many slices from just those that they feel


def _weights(size: int, sigma: float, wanted: slice) -> tuple[slice, Array]:
    """Return the stretch of an axis that smoothing draws on for `wanted`, and the matrix of weights from it.

    The axis is mirrored at its ends.
    """
    offsets = np.arange(-int(REACH * sigma + 0.5), int(REACH * sigma + 0.5) + 1)
    kernel, places = np.exp(-np.square(offsets / sigma) / 2), np.arange(size)[wanted]
    sources = (places[:, None] + offsets) % (2 * size)
    sources = np.minimum(sources, 2 * size - 1 - sources)
    matrix = np.zeros((len(places), size))
    np.add.at(matrix, (np.arange(len(places))[:, None], sources), kernel / kernel.sum())
    felt = slice(sources.min(), sources.max() + 1)
    return felt, matrix[:, felt]


def _tiles(matrix: Array) -> list[tuple[slice, slice, Array]]:
    felt = [(rows, np.flatnonzero(matrix[rows].any(axis=0))) for rows in blocks(len(matrix), TILE)]
    return [(rows, slice(used[0], used[-1] + 1), matrix[rows, used[0] : used[-1] + 1].copy()) for rows, used in felt]


def _across(tiles: list[tuple[slice, slice, Array]], values: Array) -> Array:
    """Return `values` multiplied by the tiled matrix along their last axis but one."""
    result = np.empty((*values.shape[:-2], tiles[-1][0].stop, values.shape[-1]), values.dtype)
    for rows, felt, matrix in tiles:
        np.matmul(matrix, values[..., felt, :], out=result[..., rows, :])
    return result


class Smoother:
    """Gaussian smoothing of just the box around the chosen voxels.

    Axes are reversed, which is the order of the file.
    """

    def __init__(self, grid: Grid, index: Array, fwhm: float, dtype: Any) -> None:
        voxels, sigmas = grid.voxels(index)[:, ::-1], fwhm / np.sqrt(8 * np.log(2)) / grid.zooms[::-1]
        low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
        axes = list(map(_weights, grid.shape[::-1], sigmas, map(slice, low, high)))
        self.box, self.tiles = tuple(felt for felt, _ in axes), [_tiles(matrix.astype(dtype)) for _, matrix in axes]
        self.dtype = dtype
        self.inside = np.ravel_multi_index(tuple(np.roll(voxels - low, 1, axis=1).T), np.roll(high - low, 1))
        starts, sizes = zip(*((felt.start, felt.stop - felt.start) for felt in self.box), strict=True)
        self.places = np.ravel_multi_index(tuple((voxels - starts).T), sizes)

    def cropped(self, volume: Array) -> Array:
        return np.array(volume.T[self.box], self.dtype, order="C")

    def _blurred(self, part: Array) -> Array:
        """Return the chosen voxels of a cropped volume, smoothed. The products leave the axes in the order x, z, y."""
        z, y, x = self.tiles
        part = _across(y, _across(z, part.reshape(len(part), -1)).reshape(-1, *part.shape[1:]))
        return _across(x, part.reshape(-1, part.shape[2]).T).take(self.inside)

    def smoothed(self, part: Array) -> Array:
        """Return the chosen voxels of a cropped volume, smoothed around its gaps.

        Gaps stay gaps, and do not pull their neighbours towards zero.
        """
        if (finite := np.isfinite(part)).all():
            return self._blurred(part)
        total, weight = self._blurred(np.where(finite, part, 0)), self._blurred(finite.astype(self.dtype))
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=finite.take(self.places))
