"""Which end of a same-volume edge drives the other, from skew (Hyvärinen and Smith 2013).

Activity comes in rises more than in dips. A cause hands all its rises on to its effect, while the effect has rises of
its own that the cause does not share.
"""

import numpy as np
import scipy

from plds_cli.model.core.autocorrelation import Bartlett, autocorrelations
from plds_cli.model.core.records import Array
from plds_cli.model.graph.estimates import Estimate, Skew
from plds_cli.model.graph.lags import LagMatrix

# Volumes are summed in stretches long enough to be nearly independent: this many times Bartlett's factor.
STRETCH = 3
# Skew brings kurtosis of its own: 1.5 times its square in a gamma law, and about 3 times in a lognormal one.
KURTOSIS_OF_SKEW = 3
# Past this z of negative skew or of excess kurtosis, the method's assumptions are taken to fail. Under it for their
# innovations' correlation, two nodes count as unrelated.
CLEAR_Z = 2.0
# The spread of the edges' scores counts only as far as its lower confidence limit, at this level.
SPREAD_CONFIDENCE = 0.7
# The null's variance is 1 in theory, and theory weighs as much as this many unrelated pairs.
THEORY_WEIGHT = 50


def _asymmetry(x: Array, n_stretches: int) -> Estimate:
    """Return (13) of standardised `x`, with a sandwich error from each stretch's influence, standardising included.

    With no stretches, the error is NaN.
    """
    n, rise = len(x), np.maximum(x, 0)
    contrast = rise + np.log(1 + np.exp(-2 * rise))  # log cosh, but for a constant
    contrast -= contrast.mean(axis=0)
    measure = x.T @ contrast / n
    value = np.sign(x.T @ x) * (measure - measure.T)
    if not n_stretches:
        return Estimate(value)
    slope = np.tanh(rise)
    by_mean, by_scale = x.T @ slope / n, x.T @ (slope * x) / n
    # Single precision is ample for a variance, and this loop is the largest cost of a large graph.
    x32, contrast, measure32, by_mean, by_scale = (
        each.astype(np.float32) for each in (x, contrast, measure, by_mean, by_scale)
    )
    variance = np.zeros_like(measure32)
    for rows in np.array_split(np.arange(n), n_stretches):
        total, excess = x32[rows].sum(axis=0), (np.square(x32[rows]).sum(axis=0) - len(rows)) / 2
        influence = x32[rows].T @ contrast[rows]
        influence -= (len(rows) + excess[:, None]) * measure32 + by_mean * total + by_scale * excess
        variance += np.square(influence - influence.T)
    error = np.sqrt(variance * n_stretches / (n_stretches - 1)) / n
    return Estimate(value, np.maximum(error, 1e-12), n_stretches - 1)


def _mardia_kurtosis(x: Array) -> Array:
    """Return Mardia's (1970) kurtosis of each pair of columns of standardised `x`. It is 8 for a Gaussian pair."""
    n, squares = len(x), np.square(x)
    r, fourth = x.T @ x / n, np.square(squares).mean(axis=0)
    three_one, two_two = (squares * x).T @ x / n, squares.T @ squares / n
    moment = fourth + fourth[:, None] + (2 + 4 * r**2) * two_two - 4 * r * (three_one + three_one.T)
    return moment / np.maximum(1 - r**2, 1e-12) ** 2


def estimate_skew(scan: LagMatrix, errors: bool = True) -> Skew:
    """Return the evidence of direction, and the two moments that say whether it can be trusted."""
    x, shape = scan.present[scan.counted], (scan.d, scan.d)
    if not x.any():
        return Skew(*[Estimate(np.full(shape, np.nan), np.full(shape, np.nan))] * 3)
    n, sd = len(x), x.std(axis=0)
    x = x / np.where(sd > 0, sd, np.inf)
    n_stretches = max(2, int(n / (STRETCH * Bartlett.own_factor(scan.profile)[sd > 0].mean()))) if errors else 0

    # The variance of a k-th moment grows with the sum of the k-th powers of the autocorrelations (Lomnicki 1961).
    rho = autocorrelations(scan.present[:, sd > 0], n // 4)[1:]
    skew_variance = 6 / n * max(1 + 2 * (rho * rho * rho).sum(axis=0).mean(), 1)
    kurtosis_variance = 64 / n * (1 + 2 * np.square(rho * rho).sum(axis=0).mean())
    skewness = (x * x * x).mean(axis=0)
    of_skew = KURTOSIS_OF_SKEW * (skewness**2 - skew_variance)
    estimates = (
        _asymmetry(x, n_stretches),
        Estimate(skewness + skewness[:, None], np.full(shape, (2 * skew_variance) ** 0.5)),
        Estimate(_mardia_kurtosis(x) - 8 - of_skew - of_skew[:, None], np.full(shape, kurtosis_variance**0.5)),
    )
    return Skew(*(each._replace(value=np.where(np.outer(sd, sd) > 0, each.value, np.nan)) for each in estimates))


def doubtful_pairs(skew: Skew) -> Array:
    """Return (d, d), True where skew would point wrongly: at the pair itself, or at most pairs.

    Negative skew reverses the measure. Heavy tails are the mark of a coupling that comes and goes.
    """
    worst = np.fmax(skew.excess_kurtosis.t, -skew.skewness.t)
    doubtful, known = worst > CLEAR_Z, np.tri(len(worst), k=-1, dtype=bool) & np.isfinite(worst)
    return doubtful | (2 * doubtful[known].sum() > known.sum())


def skew_confidence(z: Array, edges: Array, unrelated: Array, level: float) -> Array:
    """Return the empirical Bayes chance (14) that each score `z` has the right sign.

    The pairs that are `unrelated` show how far chance spreads the scores, and the `edges` how much
    further than that the true ones lie. If they lie no further, skew tells nothing, and every chance is a half.
    """
    lower = np.tri(len(z), k=-1, dtype=bool)
    by_chance, of_edges = z[unrelated & lower], z[edges & lower]
    null = max((by_chance @ by_chance + THEORY_WEIGHT) / (len(by_chance) + THEORY_WEIGHT), 1)
    total = max(of_edges @ of_edges / scipy.special.chdtri(max(len(of_edges), 1), 1 - level), null)
    return np.asarray(scipy.special.ndtr(z * np.sqrt(1 / null - 1 / total)))
