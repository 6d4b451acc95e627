"""How series are correlated in time, and what that costs a test. Rows that do not count hold zeros."""

from collections.abc import Sequence

import numpy as np
import scipy

from plds_cli.model.core.records import Array, Timeline

# A lag that few pairs of volumes share is too noisy to be scaled up in full.
LEAST_OVERLAP = 0.25


def autocorrelations(series: Array, lags: int) -> Array:
    """Return (lags + 1, columns), in the precision of `series`."""
    size = scipy.fft.next_fast_len(len(series) + lags, real=True)
    waves = scipy.fft.rfft(np.ascontiguousarray(series.T), size)
    sums = scipy.fft.irfft(np.square(waves.real) + np.square(waves.imag), size)[:, : lags + 1].T
    return np.asarray(sums / np.maximum(sums[0], np.finfo(sums.dtype).tiny))


def tukey(lags: int) -> Array:
    """Weights for a sum over lags -`lags` to `lags`, folded onto 0 to `lags`."""
    return np.r_[1, 1 + np.cos(np.pi * np.arange(1, lags + 1) / (lags + 1))]


class Bartlett:
    """Bartlett's (1935) factor on the variance of a sum of products of two series, whose rows `counted` count.

    It reaches to 2 sqrt(n) lags under a Tukey taper. Gaps thin out the products at each lag in both series, and must be
    charged for only once. An estimate under 1 is more often chance than not, and is raised to 1.
    """

    def __init__(self, counted: Array) -> None:
        self.lags = min(int(2 * np.sqrt(counted.sum())), len(counted) // 4)
        overlap = np.maximum(autocorrelations(counted[:, None].astype(float), self.lags), LEAST_OVERLAP)
        self.taper = np.sqrt(tukey(self.lags)[:, None] / overlap)

    def profile(self, series: Array) -> Array:
        """Return the tapered autocorrelations of each column, which is all that `factor` needs of it."""
        return autocorrelations(series, self.lags) * self.taper

    @staticmethod
    def factor(first: Array, second: Array) -> Array:
        """Return the factor for each column of one profile with each of another."""
        return np.maximum(first.T @ second, 1)

    @staticmethod
    def own_factor(profile: Array) -> Array:
        """Return the factor for each column with an independent series of the same spectrum."""
        return np.maximum(np.square(profile).sum(axis=0), 1)


def with_past(timeline: Timeline, lags: int) -> Array:
    """(T,) True where a volume and the `lags` before it are all observed, and in one run."""
    linked = np.zeros(len(timeline.observed), bool)
    linked[timeline.pairs] = True
    return timeline.observed & linked.take(np.arange(len(linked)) - np.arange(lags)[:, None], mode="wrap").all(axis=0)


def usable_lags(timelines: Sequence[Timeline], most: int) -> int:
    """Return the most lags, up to `most`, with which censoring leaves half of these scans' transitions."""
    transitions = sum(len(timeline.pairs) for timeline in timelines)
    for lags in range(most, 1, -1):
        if 2 * sum(with_past(timeline, lags).sum() for timeline in timelines) >= transitions:
            return lags
    return 1
