"""How far each loading stands from zero, under noise with any spectrum."""

import numpy as np
import scipy

from plds_cli.model.core.emission import LEAST_NOISE, project
from plds_cli.model.core.records import Array, Data
from plds_cli.model.core.significance import q_values, wallace_z
from plds_cli.threads import cached_width, for_blocks, map_blocks

# Frequencies are weighed in bands of this many, which steadies the share of each that the regression has taken.
BAND = 8
LEAST_LEFT = 0.05  # the share of a band that is taken to be left, at the least


def _solver(data: Data, states: Array) -> Array:
    return np.linalg.pinv(states * data.timeline.observed[:, None], rcond=1e-10)


def own_maps(data: Data, states: Array) -> Array:
    """The second stage of dual regression: each voxel's change for one standard deviation of each time course."""
    return project(data, _solver(data, states).T * states[data.timeline.observed].std(axis=0))


def z_maps(data: Data, states: Array, removed: Array) -> Array:
    """Of the plain regression of every voxel on the time courses. `removed` holds the regressors of cleaning, (T, k).

    A loading's variance is the voxel's own noise power, summed over the frequencies at which the time course has its
    weight. The regression has itself taken part of the noise at just those frequencies, and that part is put back.
    It is raised where the time course has its weight in volumes that are noisier than most, as a filter makes the ends.
    """
    (T, p), dtype, seen = data.Y.shape, data.Y.dtype, data.timeline.observed[:, None]
    states, solve = states * seen, _solver(data, states)
    left, singular, _ = np.linalg.svd(np.hstack([states / np.linalg.norm(states, axis=0), removed * seen]), False)
    basis = left[:, singular > 1e-8]
    starts = np.linspace(0, T, max(T // BAND, 1), endpoint=False).astype(int)
    widths = np.diff(starts, append=T)

    def power(series: Array) -> Array:
        """By frequency. It overwrites `series`."""
        waves = scipy.fft.dct(series, axis=0, norm="ortho", overwrite_x=True)
        return np.asarray(np.square(waves, out=waves))

    kept = np.maximum(
        widths * seen.mean() - np.add.reduceat(power(basis.copy()).sum(axis=1), starts), LEAST_LEFT * widths
    )
    weights = np.add.reduceat(power(solve.T.copy()), starts)
    freedom = (weights.sum(axis=0) ** 2 / ((1 / kept) @ weights**2) + 1).astype(dtype)  # Satterthwaite's
    per_power, z = np.repeat(weights / kept[:, None], widths, axis=0), np.empty((p, len(solve)), dtype)
    states, solve, per_power = (part.astype(dtype) for part in (states, solve, per_power))
    sum_squares, least = data.sum_squares, LEAST_NOISE * weights.sum(axis=0) / T

    def t_values(block: slice) -> Array:
        """Returns how loud each volume's residuals are."""
        C = solve @ data.Y[:, block]
        residuals = states @ C
        np.subtract(data.Y[:, block], residuals, out=residuals)
        loud = np.square(residuals) @ (1 / sum_squares[block]).astype(dtype)
        variances = np.maximum(per_power.T @ power(residuals), np.outer(least, sum_squares[block]).astype(dtype))
        z[block] = (C / np.sqrt(variances)).T
        return np.asarray(loud)

    loud = sum(map_blocks(t_values, p, data.Y.size * (30 + 3 * len(solve)), cached_width(T)), np.zeros(T))
    loud /= np.maximum(1 - np.square(basis).sum(axis=1), LEAST_LEFT)
    uneven = np.square(solve) @ loud / np.square(solve).sum(axis=1) / max(loud[data.timeline.observed].mean(), 1e-300)
    scale = (np.maximum(uneven, 1) ** -0.5).astype(dtype)

    def to_z(block: slice) -> None:
        z[block] = wallace_z(z[block] * scale, freedom)

    for_blocks(to_z, p, 50 * z.size)
    return z


def thresholded(zmaps: Array, fdr: float) -> Array:
    """Each map's z-values that pass at this false-discovery rate, two-sided, and zero elsewhere."""
    from scipy.special import ndtr, ndtri

    result, bar = np.zeros(zmaps.shape, zmaps.dtype, order="F"), -ndtri(fdr / 2)
    for kept, z in zip(result.T, map(np.ascontiguousarray, zmaps.T), strict=True):
        candidates = np.flatnonzero(np.abs(z) >= bar)
        p = 2 * ndtr(-np.abs(z[candidates]).astype(float))
        passing = candidates[q_values(p, len(z)) <= fdr]
        kept[passing] = z[passing]
    return result
