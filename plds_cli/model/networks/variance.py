"""Each network's share of the variance that a fit explains."""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import map_blocks


def variance_shares(C: Array, states: Array) -> Array:
    """Return (d,) shares that add up to 1.

    Networks that overlap and correlate can cancel, so their own variances may add up to more than they explain
    together. What they explain of each voxel is therefore divided among them, in proportion to their variances there.
    """
    moments = (states.T @ states / len(states)).astype(C.dtype)

    def divided(block: slice) -> Array:
        by_network = np.square(C[block]) * moments.diagonal()
        together = np.einsum("pd,pd->p", C[block] @ moments, C[block])
        return np.asarray(together / np.maximum(by_network.sum(axis=1), 1e-30) @ by_network, np.float64)

    shares = sum(map_blocks(divided, len(C), C.size * len(moments)), np.zeros(len(moments)))
    return np.asarray(shares / max(shares.sum(), 1e-300))
