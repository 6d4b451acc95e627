"""How series are correlated in time, and what that costs a test. Rows that do not count hold zeros."""

import numpy as np

from plds_cli.model.core.records import Array, Timeline

# A lag that few pairs of volumes share is too noisy to be scaled up in full.
LEAST_OVERLAP = 0.25


def autocorrelations(series: Array, lags: int) -> Array:
    """(lags + 1, columns)."""
    size = 1 << (len(series) + lags).bit_length()
    sums = np.fft.irfft(np.square(np.abs(np.fft.rfft(series, size, axis=0))), size, axis=0)[: lags + 1]
    return sums / np.maximum(sums[0], 1e-300)


def tukey(lags: int) -> Array:
    """Weights for a sum over lags -`lags` to `lags`, folded onto 0 to `lags`."""
    return np.r_[1, 1 + np.cos(np.pi * np.arange(1, lags + 1) / (lags + 1))]


def bartlett_factor(first: Array, second: Array, counted: Array) -> Array:
    """Bartlett's (1935) factor on the variance of a sum of products, for each column of `first` with each of `second`.

    It reaches to 2 sqrt(n) lags under a Tukey taper. `counted` marks the rows that count: gaps thin out the products
    at each lag in both series, and must be charged for only once. An estimate under 1 is more often chance
    than not, and is raised to 1.
    """
    lags = min(int(2 * np.sqrt(counted.sum())), len(first) // 4)
    share = np.maximum(autocorrelations(counted[:, None].astype(float), lags), LEAST_OVERLAP)
    factor = (autocorrelations(first, lags) * tukey(lags)[:, None] / share).T @ autocorrelations(second, lags)
    return np.maximum(factor, 1)


def with_past(timeline: Timeline, lags: int) -> Array:
    """(T,) True where a volume and the `lags` before it are all observed, and in one run."""
    linked = np.zeros(len(timeline.observed), bool)
    linked[timeline.pairs] = True
    return np.logical_and.reduce([timeline.observed, *(np.roll(linked, back) for back in range(lags))])
