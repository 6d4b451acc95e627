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


@dataclass(frozen=True)
class Lattice:
    pairs: Array  # (n, 2) voxels that share a face, each pair once
    size: int
    spacing: float  # mm

    def _matrix(self, link: float, diagonal: float, dtype: Any) -> Any:
        """Return `diagonal` times I, plus `link` times the Laplacian."""
        from scipy import sparse

        ends, every = self.pairs.T, np.arange(self.size, dtype=self.pairs.dtype)
        values = np.full(ends.size + self.size, -link, dtype)
        values[ends.size :] = diagonal + link * np.bincount(ends.ravel(), minlength=self.size)
        places = np.concatenate([*ends, every]), np.concatenate([*ends[::-1], every])
        return sparse.csr_array((values, places), shape=(self.size, self.size))

    @cached_property
    def laplacian(self) -> Any:
        return self._matrix(1, 0, np.float64)

    def blur(self, maps: Array, sd: float) -> None:
        """Diffuse in the mask, in place, for about `sd` mm. A step shares a voxel evenly with its six neighbours."""
        step = self._matrix(-1 / 7, 1, maps.dtype)
        count = int(np.clip(round(3.5 * (sd / self.spacing) ** 2), 1, MOST_STEPS))

        def diffuse(columns: slice) -> None:
            part = maps[:, columns]
            for _ in range(count):
                part = step @ part
            maps[:, columns] = part

        for_blocks(diffuse, maps.shape[1], 7 * count * maps.size, columns_at_once(maps.shape[1]))
