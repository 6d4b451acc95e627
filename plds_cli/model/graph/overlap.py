"""How much two maps overlap, and the same-volume edge that this alone can explain.

No rule for the frame can tell how much of the ground between two neighbouring networks belongs to each. What it gives
to the wrong one mixes their time courses, and that looks like an edge.
"""

import numpy as np

from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Array
from plds_cli.model.graph.estimates import Estimate

# The frame prefers maps that do not overlap, so maps that only touch must count too. This blur is about one voxel.
BLUR_MM = 1.5
MOST_OVERLAP = 1 - 1e-9


def map_overlap(C: Array, lattice: Lattice | None) -> Array:
    """Return (d, d), the absolute cosine between each two slightly blurred maps. An atlas's regions have none."""
    if np.count_nonzero(C, axis=1).max() <= 1:
        return np.eye(C.shape[1])
    maps = C.astype(np.float32)
    if lattice:
        lattice.blur(maps, BLUR_MM)
    products = (maps.T @ maps).astype(float)
    return np.minimum(np.abs(products) / np.sqrt(np.outer(products.diagonal(), products.diagonal()) + 1e-300), 1)


def less_overlap(partial: Estimate, overlap: Array) -> Estimate:
    """Return (8a), the Fisher's z of a partial correlation, moved towards zero by that of the `overlap`."""
    explained = np.arctanh(np.minimum(overlap, MOST_OVERLAP))
    return partial._replace(value=partial.value - np.sign(partial.value) * explained)
