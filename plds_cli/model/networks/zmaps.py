"""How far each loading stands from zero, under noise with any spectrum."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from plds_cli.model.core.emission import LEAST_NOISE
from plds_cli.model.core.records import Array, Data
from plds_cli.threads import map_blocks

# Frequencies are weighed in bands of this many, which steadies the share of each that the regression has taken.
BAND = 8
LEAST_LEFT = 0.05  # the share of a band that is taken to be left, at the least


@dataclass(frozen=True)
class Loadings:
    """The plain regression of every voxel on the time courses: the second stage of dual regression."""

    C: Array  # (p, d)
    errors: Array  # (p, d) standard errors
    freedom: Array  # (d,) of those

    @property
    def z(self) -> Array:
        """From t, by Wallace's (1959) approximation."""
        t, freedom = self.C / self.errors, self.freedom.astype(self.C.dtype)
        return np.sign(t) * np.sqrt((freedom - 0.5) * np.log1p(np.square(t) / freedom))


def regress_voxels(data: Data, states: Array, removed: Array) -> Loadings:
    """`removed` holds the regressors of cleaning, (T, k).

    A loading's variance is the voxel's own noise power, summed over the frequencies at which the time course has its
    weight. The regression has itself taken part of the noise at just those frequencies, and that part is put back.
    It is raised where the time course has its weight in volumes that are noisier than most, as a filter makes the ends.
    """
    (T, p), dtype, seen = data.Y.shape, data.Y.dtype, data.timeline.observed[:, None]
    states = states * seen
    solve = np.linalg.pinv(states, rcond=1e-10)
    left, singular, _ = np.linalg.svd(np.hstack([states / np.linalg.norm(states, axis=0), removed * seen]), False)
    basis = left[:, singular > 1e-8]
    starts = np.linspace(0, T, max(T // BAND, 1), endpoint=False).astype(int)
    widths = np.diff(starts, append=T)

    def by_band(series: Array) -> Array:
        return np.add.reduceat(np.square(scipy.fft.dct(series, axis=0, norm="ortho")), starts)

    kept = np.maximum(widths * seen.mean() - by_band(basis).sum(axis=1), LEAST_LEFT * widths)
    weights = by_band(solve.T)
    freedom = weights.sum(axis=0) ** 2 / ((1 / kept) @ weights**2) + 1  # Satterthwaite's
    result = Loadings(np.empty((p, len(solve)), dtype), np.empty((p, len(solve)), dtype), freedom)
    states, solve, per_power = (part.astype(dtype) for part in (states, solve, weights / kept[:, None]))
    floor = LEAST_NOISE * np.outer(data.sum_squares / T, weights.sum(axis=0))

    def visit(block: slice) -> Array:
        C = solve @ data.Y[:, block]
        residuals = data.Y[:, block] - states @ C
        result.C[block] = C.T
        result.errors[block] = np.sqrt(np.maximum(by_band(residuals).T @ per_power, floor[block]))
        return np.square(residuals, out=residuals) @ (1 / data.sum_squares[block]).astype(dtype)

    loud = np.sum(list(map_blocks(visit, p, data.Y.size * (30 + 2 * len(solve)), 512)), axis=0, dtype=np.float64)
    loud /= np.maximum(1 - np.square(basis).sum(axis=1), LEAST_LEFT)
    uneven = np.square(solve) @ loud / np.square(solve).sum(axis=1) / max(loud[data.timeline.observed].mean(), 1e-300)
    return replace(result, errors=result.errors * np.sqrt(np.maximum(uneven, 1)).astype(dtype))


def thresholded(zmaps: Array, fdr: float) -> Array:
    """Each map's z-values that pass at this false-discovery rate, two-sided, and zero elsewhere."""
    from scipy.special import ndtr, ndtri

    result, sizes = np.zeros_like(zmaps), np.abs(zmaps)
    for k, size in enumerate(sizes.T):
        ranked = -np.sort(-size[size >= -ndtri(fdr / 2)])
        passing = ranked[2 * ndtr(-ranked.astype(float)) <= fdr * np.arange(1, len(ranked) + 1) / len(size)]
        result[:, k] = np.where(size >= passing.min(initial=np.inf), zmaps[:, k], 0)
    return result
