"""Which end of a same-volume edge drives the other, from skew (Hyvärinen and Smith 2013).

Activity comes in rises more than in dips. A cause hands all its rises on to its effect, while the effect has rises of
its own that the cause does not share.
"""

import numpy as np
import scipy

from plds_cli.model.core.autocorrelation import autocorrelations, inflation
from plds_cli.model.core.records import Array

# Past this z of a pair's kurtosis (one-sided 5%), its coupling may be changing over time. Skew then points wrongly.
HEAVY_TAILS = 1.645
# Skew brings kurtosis of its own: 1.5 times its square in a gamma law, and about 3 times in a lognormal one.
TAILS_OF_SKEW = 3
# Edges at least this clear show how much the scan's skew can tell, and this upper confidence limit on that is used.
CLEAR_Z, BENEFIT_OF_DOUBT = 2.0, 0.8
# Volumes are summed in stretches long enough to be nearly independent: this many times the autocorrelation's width.
STRETCH = 3
# Evidence that is not believed is scaled by this, and not by zero, so that an edge still has a likelier order.
LEAST_SIGNAL = 0.01


def skew_scores(series: Array, observed: Array) -> Array:
    """[target, source] the z of the evidence for that order, which the reverse order has with the other sign."""
    x = series[observed]
    rise = np.maximum(x, 0)
    g, slope, n = np.logaddexp(rise, -rise), np.tanh(rise), len(x)
    g -= g.mean(axis=0)
    measure, by_mean, by_scale = x.T @ g / n, x.T @ slope / n, x.T @ (slope * x) / n

    # The standard error is from each stretch's influence on the measure, standardising included.
    width = inflation(series, series, observed).diagonal().mean()
    variance, stretches = np.zeros_like(measure), np.array_split(np.arange(n), max(2, int(n / (STRETCH * width))))
    for rows in stretches:
        level, excess = x[rows].sum(axis=0), (np.square(x[rows]).sum(axis=0) - len(rows)) / 2
        moved = x[rows].T @ g[rows] - (len(rows) + excess[:, None]) * measure - by_mean * level - by_scale * excess
        variance += np.square(moved - moved.T)
    error = np.sqrt(variance * len(stretches) / (len(stretches) - 1)) / n
    return np.sign(x.T @ x) * (measure - measure.T) / np.maximum(error, 1e-12)


def heavy_tailed(series: Array, observed: Array) -> Array:
    """Where a pair, or most pairs, fail Mardia's (1970) test of kurtosis, as when a coupling comes and goes."""
    x = series[observed]
    n, squares = len(x), np.square(x)
    r, fourth, mixed, even = (
        x.T @ x / n,
        np.square(squares).mean(axis=0),
        (squares * x).T @ x / n,
        squares.T @ squares / n,
    )
    moment = fourth + fourth[:, None] + (2 + 4 * r**2) * even - 4 * r * (mixed + mixed.T)
    kurtosis = moment / np.maximum(1 - r**2, 1e-12) ** 2
    width = 1 + 2 * (autocorrelations(series, n // 4)[1:] ** 4).sum(axis=0).mean()
    skew = np.maximum(np.abs((squares * x).mean(axis=0)) - CLEAR_Z * np.sqrt(6 * width / n), 0)
    z = (kurtosis - 8 - TAILS_OF_SKEW * (skew**2 + skew[:, None] ** 2)) / np.sqrt(64 * width / n)
    pairs = z[np.tril_indices(len(z), -1)]
    return (z > HEAVY_TAILS) | (len(pairs) > 0 and np.median(pairs) > HEAVY_TAILS)


def confidence(scores: Array, clear: Array) -> Array:
    """The chance that each order is right.

    A fifth of the edges would pass 0.9 on their own scores where skew tells nothing. So no edge is trusted further
    than if the true scores of the `clear` edges were as large as their spread allows.
    """
    usual = np.square(scores[np.tril(clear, -1)])
    signal = (
        np.sqrt(max(usual.sum() / scipy.special.chdtri(len(usual), BENEFIT_OF_DOUBT) - 1, 0)) if len(usual) else 0.0
    )
    size = np.abs(scores)
    return 0.5 + np.sign(scores) * (
        np.minimum(scipy.special.ndtr(size), scipy.special.expit(2 * max(signal, LEAST_SIGNAL) * size)) - 0.5
    )


def likely_order(scores: Array, doubtful: Array, edges: Array) -> Array:
    """`edges` is the z of each edge. A doubtful or untested one keeps its likelier order, but no confidence."""
    order = confidence(scores, (np.abs(edges) > CLEAR_Z) & ~doubtful)
    return np.where(doubtful | np.isnan(edges), 0.5 + LEAST_SIGNAL * (order - 0.5), order)
