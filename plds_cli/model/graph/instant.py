"""Same-volume edges: the partial correlations of the innovations."""

import numpy as np

from plds_cli.model.core.autocorrelation import inflation, with_past
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.graph.lagged import OWN_LAGS, independent, input_basis, past, share_left
from plds_cli.model.graph.noise import Noise
from plds_cli.model.graph.records import LEAST_FREEDOM, Edges

# A node's innovation is what its own past and these lagged sources leave. Taking all nodes would spend a degree of
# freedom on each, and would let their noise carry off part of what is shared within a volume.
SOURCE_Z = 2.5
# A third node may explain the edge between two others when it is tied to both at least this clearly.
TIED_Z = 2.0
# The share of a path that its go-between may fail to account for. A quarter of noise in that node leaves a third.
LEAK = 1 / 3
# Fisher's z is normal, which to the tests is a t with this many degrees of freedom.
NORMAL = 1e9


def _innovations(series: Array, timeline: Timeline, lagged: Edges, counted: Array) -> tuple[Array, int]:
    """With the usual number of regressors behind one."""
    basis = input_basis(timeline, OWN_LAGS, counted)
    now, Z = (part - basis @ (basis.T @ part) for part in (past(series, lag, counted) for lag in (0, 1)))
    chosen = (np.abs(lagged.z) > SOURCE_Z) | np.eye(series.shape[1], dtype=bool)
    gram, cross, weights = Z.T @ Z, now.T @ Z, np.zeros(chosen.shape)
    for target, sources in enumerate(chosen):
        weights[target, sources] = least_squares(gram[np.ix_(sources, sources)], cross[None, target, sources])[0]
    return now - Z @ weights.T, basis.shape[1] + round(chosen.sum(axis=1).mean())


def given_third_nodes(fisher: Array, z: Array) -> Array:
    """The weakest that each edge gets when one node tied to both its ends is allowed for, in either of two ways.

    Two causes of one node gain a partial correlation that they do not have without it (Sanchez-Romero and Cole 2021).
    And a go-between that is measured with noise leaves part of the path through it, which then looks direct.
    """
    r, sign, weakest = np.tanh(fisher), np.sign(fisher), np.abs(fisher)
    for k, tied in enumerate(np.abs(z) > TIED_Z):
        pairs, own = np.ix_(tied, tied), r[k, tied]
        freed = (r[pairs] + np.outer(own, own)) / np.sqrt(np.outer(1 - own**2, 1 - own**2))
        rivals = np.arctanh(np.clip(freed, -1 + 1e-12, 1 - 1e-12)), fisher[pairs] - LEAK * np.outer(own, own)
        weakest[pairs] = np.minimum(weakest[pairs], (sign[pairs] * rivals).min(axis=0))
    return sign * weakest


def instant_edges(series: Array, timeline: Timeline, cleaned: int, noise: Noise, lagged: Edges) -> Edges:
    """One filter on all the innovations leaves their correlations as they are, and takes out much of the noise."""
    d, counted = series.shape[1], with_past(timeline, 1)
    errors, regressors = _innovations(series, timeline, lagged, counted)
    shifted = (tap * past(errors, k - len(noise.taps) // 2, counted) for k, tap in enumerate(noise.taps))
    errors = sum(shifted, np.zeros(errors.shape))
    rows = counted.sum() - cleaned - regressors
    if rows - d < LEAST_FREEDOM or not independent(errors):
        return Edges.untested(d)
    precision = np.linalg.inv(errors.T @ errors)
    sd, partialled = np.sqrt(precision.diagonal()), errors @ precision
    fisher = np.arctanh((precision + precision.T) / np.outer(-2 * sd, sd) * (1 - np.eye(d)))
    factor = inflation(partialled, partialled, counted)
    share = share_left(errors, counted, d)[0]
    error = np.sqrt((factor + factor.T) / (rows * (share + share[:, None])))
    rival = given_third_nodes(fisher, fisher / error)
    return Edges.tested(fisher, rival, error, NORMAL, symmetric=True).mapped(np.tanh)
