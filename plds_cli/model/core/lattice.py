"""Which voxels are neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import for_blocks

# Past this, more steps average away little more noise. It binds for voxels under 2 mm.
MOST_STEPS = 12
COLUMNS = 16  # maps that one thread takes at a time


@dataclass(frozen=True)
class Lattice:
    pairs: Array  # (n, 2) voxels that share a face, each pair once
    size: int
    spacing: float  # mm

    @cached_property
    def laplacian(self) -> Any:
        from scipy import sparse

        links = sparse.coo_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=(self.size, self.size))
        links = links + links.T
        return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)

    def blurred(self, maps: Array, sd: float) -> Array:
        """Diffusion within the mask, for about `sd` mm. A step shares a voxel evenly with its six neighbours."""
        from scipy import sparse

        step = sparse.csr_array(sparse.eye_array(self.size) - self.laplacian / 7, dtype=maps.dtype)
        count, result = int(np.clip(round(3.5 * (sd / self.spacing) ** 2), 1, MOST_STEPS)), np.empty_like(maps)

        def diffuse(columns: slice) -> None:
            part = maps[:, columns]
            for _ in range(count):
                part = step @ part
            result[:, columns] = part

        for_blocks(diffuse, maps.shape[1], 7 * count * maps.size, COLUMNS)
        return result
