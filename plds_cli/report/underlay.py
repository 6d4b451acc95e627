"""Where a page draws a fit's values: on its own voxels or vertices, or for a table on those of its atlas."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from plds_cli.inputs.spaces import Grid, Regions, Space
from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Underlay:
    space: Space
    index: Array  # the elements of `space` that are drawn
    rows: Array  # for each of them, its row of the fit's maps
    background: Array | None

    @classmethod
    def of(cls, space: Space, index: Array, background: Array | None) -> Self:
        if not (isinstance(space, Regions) and space.atlas):
            return cls(space, index, np.arange(len(index)), background)
        row_of_column = np.full(space.size + 1, -1)
        row_of_column[index + 1] = np.arange(len(index))
        drawn, rows = space.atlas.space, row_of_column[space.atlas.columns]
        if isinstance(drawn, Grid) and not drawn.in_mni:
            background = (space.atlas.columns > 0).reshape(drawn.shape).astype(np.float32)
        return cls(drawn, np.flatnonzero(rows >= 0), rows[rows >= 0], background)
