"""Which voxels are neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import for_blocks

# Past this, more steps average away little more noise. It binds for voxels under 2 mm.
MOST_STEPS = 12


def columns_at_once(d: int) -> int:
    """The maps that one thread takes. More are faster, but each thread holds several copies of them."""
    return 8 if d < 64 else 16


def graph_matrix(pairs: Array, size: int, links: Array | float, diagonal: float, dtype: Any) -> Any:
    """Return `diagonal` times I, plus the Laplacian of the graph whose `pairs` have the weights `links`."""
    from scipy import sparse

    ends, every, links = pairs.T, np.arange(size, dtype=pairs.dtype), np.broadcast_to(links, len(pairs))
    degrees = sum(np.bincount(end, links, size) for end in ends)
    values = np.concatenate([links, links, -diagonal - degrees], dtype=dtype)
    values *= -1
    places = np.concatenate([*ends, every]), np.concatenate([*ends[::-1], every])
    return sparse.csr_array((values, places), shape=(size, size))


def diffused(step: Any, count: int, columns: Array) -> Array:
    """Return the `columns` after `count` products with the sparse matrix `step`."""
    for _ in range(count):
        columns = step @ columns
    return columns


@dataclass(frozen=True)
class Lattice:
    pairs: Array  # (n, 2) voxels that share a face, each pair once
    size: int
    spacing: float  # mm

    @cached_property
    def laplacian(self) -> Any:
        return graph_matrix(self.pairs, self.size, 1.0, 0, np.float64)

    def blur(self, maps: Array, sd: float) -> None:
        """Diffuse in the mask, in place, for about `sd` mm. A step shares a voxel evenly with its six neighbours."""
        step = graph_matrix(self.pairs, self.size, -1 / 7, 1, maps.dtype)
        count = int(np.clip(round(3.5 * (sd / self.spacing) ** 2), 1, MOST_STEPS))

        def diffuse(columns: slice) -> None:
            maps[:, columns] = diffused(step, count, maps[:, columns])

        for_blocks(diffuse, maps.shape[1], 7 * count * maps.size, columns_at_once(maps.shape[1]))
