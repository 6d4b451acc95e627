"""A person's maps under a group's prior, by empirical Bayes (after Mejia et al. 2020)."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array

# People's loadings differ by at least this share of what their estimates do, however well noise seems to explain that.
LEAST_BETWEEN = 0.1
CLEAR_Z = 1e-3  # under this, a loading over its z is mostly rounding


@dataclass(frozen=True)
class Prior:
    """Each array is (p, d), on the scale of `own_maps`."""

    mean: Array
    variance: Array  # between people

    @classmethod
    def of(cls, mean: Array, observed: Array, error: Array) -> "Prior":
        """Return it from the variance that was `observed` between people, and the mean of their squared errors."""
        between = np.maximum(observed - error, LEAST_BETWEEN * observed)
        return cls(mean.astype(np.float32), between.astype(np.float32))


def squared_errors(own_maps: Array, zmaps: Array) -> Array:
    """Return (p, d), the squared standard error of each of a scan's loadings, which its z-maps hold."""
    clear = np.abs(zmaps) > CLEAR_Z
    squares = np.square(np.divide(own_maps, zmaps, out=np.zeros_like(own_maps), where=clear))
    return np.where(clear, squares, squares.mean(axis=0))


def personal_maps(own_maps: Array, zmaps: Array, prior: Prior) -> Array:
    """Return each loading's posterior mean. Where the prior is NaN, outside the group's mask, it is the scan's."""
    trust = prior.variance / np.maximum(prior.variance + squared_errors(own_maps, zmaps), 1e-30)
    return np.where(np.isfinite(trust), prior.mean + trust * (own_maps - prior.mean), own_maps).astype(np.float32)
