"""Lagged edges: does the source's previous volume predict the target, given every other node's and its own past?"""

import numpy as np

from plds_cli.model.core.autocorrelation import inflation, with_past
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.graph.noise import Noise
from plds_cli.model.graph.records import LEAST_FREEDOM, Edges

# A haemodynamic response is not an AR(1), and what one lag of the target leaves over is picked up from other nodes.
OWN_LAGS = 3
# At most this share of any direction of a node's past is put down to noise, or undoing it would have no bound.
MOST_NOISE = 0.75
# Nor are tests believed once the regressors have taken more than three quarters of the degrees of freedom.
LEAST_SHARE = 0.25
# Time courses whose correlation matrix has an eigenvalue under this are linearly dependent.
DEPENDENT = 1e-9


def past(series: Array, lag: int, counted: Array) -> Array:
    return np.roll(series, lag, axis=0) * counted[:, None]


def input_basis(timeline: Timeline, lags: int, counted: Array) -> Array:
    """Orthonormal columns for the known inputs, now and `lags` back, as no node follows a task exactly as modelled."""
    inputs = np.hstack([past(timeline.inputs, lag, counted) for lag in range(lags + 1)])
    left, singular, _ = np.linalg.svd(inputs / np.maximum(np.linalg.norm(inputs, axis=0), 1e-300), full_matrices=False)
    return left[:, singular > 1e-6]


def independent(series: Array) -> bool:
    unit = series / np.maximum(np.linalg.norm(series, axis=0), 1e-300)
    return bool(np.linalg.eigvalsh(unit.T @ unit)[0] > DEPENDENT)


def share_left(errors: Array, counted: Array, regressors: int) -> tuple[Array, Array]:
    """For each column of `errors`: the share of its degrees of freedom that `regressors` more leave, and their number.

    A filtered series has fewer than it has volumes, and a regressor still takes a whole one. Too few gives NaN.
    """
    whole = counted.sum() / np.maximum(inflation(errors, errors, counted).diagonal(), 1)
    left = np.where(whole - regressors >= np.maximum(LEAST_FREEDOM, LEAST_SHARE * whole), whole - regressors, np.nan)
    return left / whole, left


def _needless(gains: Array) -> bool:
    """Whether the two older lags, which cost power, gain nothing: by AIC over all nodes, nor at 5% in any one."""
    return bool(gains.mean() < 2 * (OWN_LAGS - 1) and gains.max() < -2 * np.log(0.05 / len(gains)))


def lagged_edges(series: Array, timeline: Timeline, cleaned: int, noise: Noise, most: int = OWN_LAGS) -> Edges:
    """One regression for each target. They differ only in the target's older lags, which are partialled out last."""
    d = series.shape[1]
    lags = next(n for n in range(most, 0, -1) if 2 * with_past(timeline, n).sum() >= len(timeline.pairs))
    counted = with_past(timeline, lags)
    basis = input_basis(timeline, OWN_LAGS, counted)
    now, Z, *older = (part - basis @ (basis.T @ part) for part in (past(series, n, counted) for n in range(lags + 1)))
    regressors = d + lags - 1 + basis.shape[1]
    if counted.sum() - cleaned - regressors < LEAST_FREEDOM or not independent(Z):
        return Edges.untested(d)

    inverse = np.linalg.inv(Z.T @ Z)
    partialled = Z @ inverse
    own = np.stack([now, *older])  # (lags, T, target)
    slopes = own.mT @ partialled  # (lags, target, source)
    left = (own - Z @ slopes.mT).transpose(2, 1, 0)  # (target, T, lags)
    gram, through = left.mT @ left, slopes[1:].transpose(1, 2, 0)  # through: (target, source, older)
    spread = np.linalg.pinv(gram[:, 1:, 1:], hermitian=True)
    tail = spread @ gram[:, 1:, :1]  # (target, older, 1) the weights of the older lags
    weight, errors = slopes[0] - (through @ tail)[..., 0], (left[..., :1] - left[..., 1:] @ tail)[..., 0].T
    gains = counted.sum() * np.log(gram[:, 0, 0] / np.maximum(np.square(errors).sum(axis=0), 1e-300))
    if lags == OWN_LAGS and not noise.variances.any() and _needless(gains):
        return lagged_edges(series, timeline, cleaned, noise, 1)
    unscaled = inverse.diagonal() + (through @ spread * through).sum(axis=2)

    # Taking the noise out of the moments of the target's own past moves every weight. `reach` holds the columns of
    # the inverse Gram matrix for that past: first the rows of the sources, then those of the older lags.
    nodes, back = np.arange(d), -through @ spread
    first = inverse[..., None] - back @ through[nodes, nodes, :, None]
    reach = np.concatenate([first, back], axis=2)
    block = np.concatenate([reach[nodes, nodes, None], np.concatenate([back[nodes, nodes, :, None], spread], 2)], 1)
    values, axes = np.linalg.eigh(block)
    amount = np.minimum(counted.sum() * noise.variances[:, None], MOST_NOISE / np.maximum(values, 1e-300))
    own_weights = np.concatenate([weight[nodes, nodes, None, None], tail], axis=1)
    shift = reach @ (axes * (amount / (1 - amount * values))[:, None]) @ axes.mT @ own_weights

    history = np.stack([Z, *older]).transpose(2, 1, 0)
    alone = now - (history @ least_squares(history.mT @ history, now.T[:, None] @ history).mT)[..., 0].T
    share, freedom = share_left(alone, counted, regressors)
    variance = np.square(errors).sum(axis=0) / ((counted.sum() - cleaned) * share)
    error = np.sqrt(variance[:, None] * unscaled * inflation(errors, partialled, counted))
    return Edges.tested(weight, weight + shift[..., 0], error, freedom[:, None], symmetric=False)
