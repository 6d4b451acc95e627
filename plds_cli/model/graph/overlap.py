"""How much two maps overlap, and the same-volume edge that this alone can explain.

No estimate of the maps can tell how much of the ground between two neighbouring networks belongs to each. What it gives
to the wrong one mixes their time courses, and that looks like a positive edge.
"""

import numpy as np

from plds_cli.model.core.emission import inner_products
from plds_cli.model.core.records import Array
from plds_cli.model.graph.estimates import Estimate
from plds_cli.model.graph.regression import COLLINEAR


def map_overlap(C: Array) -> Array:
    """Return (d, d), the absolute cosine between each two maps."""
    products = inner_products(C, np.ones(len(C)))
    return np.minimum(np.abs(products) / np.sqrt(np.outer(products.diagonal(), products.diagonal()) + 1e-300), 1)


def less_overlap(partial: Estimate, overlap: Array) -> Estimate:
    """Return (8a), the Fisher's z of a partial correlation, less that of the `overlap` where it is positive."""
    explained = np.arctanh(np.minimum(overlap, 1 - COLLINEAR))
    return partial._replace(value=partial.value - (partial.value > 0) * explained)
