"""Seed maps, for regions that are too many to be regressed on together."""

import numpy as np

from plds_cli.model.core.autocorrelation import Bartlett
from plds_cli.model.core.records import Array, Data
from plds_cli.threads import cached_width, for_blocks

# Up to this many regions, every voxel is regressed on them all. The number alone decides, so that a map is the same
# quantity in all the scans of a study.
MOST_JOINT = 32
MOST_CORRELATION = 0.9999  # a table's column is its own seed, and would have an infinite z


def needs_seeds(C: Array) -> bool:
    """Whether the maps are many regions that do not overlap, as an atlas's or a table's are."""
    return C.shape[1] > MOST_JOINT and bool(np.count_nonzero(C) <= len(C))


def seed_maps(data: Data, series: Array, n_cleaning: int) -> tuple[Array, Array]:
    """Return each voxel's slope on each of the standardised `series`, and its z. Both are (p, d).

    The mean of all the series is regressed out of both sides, or every seed would light up the whole brain. The z is
    Fisher's, with Bartlett's correction.
    """
    seen, dtype = data.timeline.observed, data.Y.dtype
    seeds = (series / series[seen].std(axis=0) * seen[:, None]).astype(dtype)
    shared = seeds.mean(axis=1, keepdims=True)
    shared /= max(float(np.linalg.norm(shared)), 1e-30)
    seeds -= shared @ (shared.T @ seeds)
    norms = np.maximum(np.linalg.norm(seeds, axis=0), 1e-30)
    slopes, z = np.empty((2, data.Y.shape[1], len(norms)), dtype)
    bartlett = Bartlett(seen)
    profile = bartlett.profile(seeds)

    def visit(block: slice) -> None:
        voxels = data.Y[:, block] - shared @ (shared.T @ data.Y[:, block])
        products = voxels.T @ (seeds / norms)
        r = products / np.maximum(np.linalg.norm(voxels, axis=0), 1e-30)[:, None]
        dof = np.maximum((seen.sum() - n_cleaning) / bartlett.factor(bartlett.profile(voxels), profile) - 4, 0)
        slopes[block], z[block] = (
            products / norms,
            np.arctanh(np.clip(r, -MOST_CORRELATION, MOST_CORRELATION)) * np.sqrt(dof),
        )

    for_blocks(visit, len(z), data.Y.size * len(norms), max(cached_width(len(seen)), 4 * len(norms)))
    return slopes, z
