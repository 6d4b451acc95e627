"""A scan on another grid of the same template, for a study whose sites differ in theirs."""

from dataclasses import replace

import numpy as np

from plds_cli.inputs.bids import in_own_space
from plds_cli.inputs.masks.grids import nearest_voxels
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.spaces import ALIGNED, Grid, Space


def in_template(space: Space, name: object) -> bool:
    return isinstance(space, Grid) and space.code >= ALIGNED and not space.oblique and not in_own_space(str(name))


def regridded(source: Source, grid: Grid) -> Source:
    """Return the scan with the mean of its voxels within each of `grid`'s, or else the nearest, or 0 beyond it."""
    from scipy.sparse import coo_array

    source_grid = source.space
    assert isinstance(source_grid, Grid)
    into = nearest_voxels(grid, source_grid, np.arange(source_grid.size))
    empty = np.setdiff1d(np.arange(grid.size), into)
    rows, columns = np.r_[into, empty], np.r_[np.arange(source_grid.size), nearest_voxels(source_grid, grid, empty)]
    rows, columns = rows[inside := (rows >= 0) & (columns >= 0)], columns[inside]
    means = coo_array((1 / np.bincount(rows)[rows], (rows, columns)), (grid.size, source_grid.size)).tocsr()
    return replace(
        source, space=grid, volumes=lambda: ((means @ v.ravel()).reshape(grid.shape) for v in source.volumes())
    )
