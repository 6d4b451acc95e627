"""What forecasts learn from held-out parts of the training volumes: F, and the persistence of the residuals."""

import numpy as np

from plds_cli.model.core.dynamics import spectral_radius
from plds_cli.model.core.emission import inner_products, project
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.residuals import MOST_PERSISTENT, Residuals, lag_one
from plds_cli.model.core.spectrum import leading_spectrum
from plds_cli.model.forecast.drift import Drift

FOLDS = 5
RIDGES = np.geomspace(1e-4, 30, 24)  # as shares of the largest eigenvalue of the states' moments
# The persistence is tuned on the last quarter of each run, and on this many voxels, or this many for each network.
EARLY, SAMPLE, SAMPLE_PER_MAP = 0.75, 2000, 10


def transition(states: Array, timeline: Timeline, C: Array, ar1: Array) -> tuple[Array, float]:
    """Return [F B], and how much larger its errors are on held-out volumes: at least as Akaike would have it.

    The lasso's A is made to be sparse, and predicts poorly where networks correlate. F is a ridge regression, with
    errors measured in the voxels. It is drawn towards the voxels' own AR(1), as far as blocked cross-validation asks.
    """
    d, rows, metric = len(C.T), timeline.pairs, inner_products(C, np.ones(len(C)))
    prior = least_squares(metric, inner_products(C, ar1)).T
    root = np.linalg.cholesky(metric + np.diag(1e-10 * metric.diagonal()))
    inputs, both = (
        timeline.inputs[rows],
        np.hstack([states[rows - 1] @ root, (states[rows] - states[rows - 1] @ prior.T) @ root]),
    )
    Z, left = np.hsplit(both - inputs @ least_squares(inputs.T @ inputs, both.T @ inputs).T, 2)
    gram, cross = Z.T @ Z, Z.T @ left
    ridges, errors = RIDGES * np.linalg.eigvalsh(gram)[-1], np.zeros(len(RIDGES))
    for fold in np.array_split(np.arange(len(Z)), min(FOLDS, len(Z))):
        values, axes = np.linalg.eigh(gram - Z[fold].T @ Z[fold])
        scores, pull = Z[fold] @ axes, axes.T @ (cross - Z[fold].T @ left[fold])
        gains = 1 / (values + ridges[:, None])
        errors += np.square(left[fold]).sum() - 2 * gains @ (scores.T @ left[fold] * pull).sum(axis=1)
        errors += (gains @ (scores.T @ scores * (pull @ pull.T)) * gains).sum(axis=1)
    change = np.linalg.solve(gram + ridges[errors.argmin()] * np.eye(d), cross)
    F = prior + np.linalg.solve(root.T, (root @ change).T)
    F /= max(1, spectral_radius(F))
    B = least_squares(inputs.T @ inputs, (states[rows] - states[rows - 1] @ F.T).T @ inputs)
    optimism = errors.min() / max(np.square(left - Z @ change).sum(), 1e-300)
    return np.hstack([F, B]), max(float(optimism), 1 + 2 * d / len(Z))


def persistence(data: Data, d: int, residuals: Residuals) -> Array:
    """Return rho, as a weighted sum of a voxel's own autocorrelation, its residual's, and a constant.

    The residual's alone will not do: maps and trend have absorbed its slow part, and new volumes still have that. So
    the weights are fitted to the last quarter of each run, under d principal maps that never saw it.
    """
    timeline, p = data.timeline, data.Y.shape[1]
    is_early = np.concatenate([np.arange(n) < EARLY * n for n in timeline.lengths])
    early = Timeline(timeline.lengths, timeline.observed & is_early, timeline.inputs)
    targets = timeline.pairs[~is_early[timeline.pairs]]
    if len(targets) < 2 or len(early.pairs) < d + 2 or d >= p:
        return residuals.autocorrelation
    Y = data.Y[:, :: max(1, p // max(SAMPLE, SAMPLE_PER_MAP * d))].astype(np.float64)
    truth = _detrend_causally(Y, timeline, is_early)[targets]
    training = Data(Y * early.observed[:, None], early)
    maps = np.linalg.qr(project(training, leading_spectrum(training, d).scores[:, :d]))[0]
    left, truth = (part - part @ maps @ maps.T for part in (Y, truth))
    features = np.stack([lag_one(Y, early), lag_one(left, early), np.ones(Y.shape[1])])
    energy, cross = (np.einsum("tp,tp->p", left[targets - 1], other) for other in (left[targets - 1], truth))
    weights = least_squares(features * energy @ features.T, (features @ cross)[None])[0]
    rho = weights @ np.stack([residuals.data_autocorrelation, residuals.autocorrelation, np.ones(p)])
    return np.clip(rho, -MOST_PERSISTENT, MOST_PERSISTENT)


def _detrend_causally(Y: Array, timeline: Timeline, is_early: Array) -> Array:
    """Clean each run in place as a held-out stretch is cleaned. Returns each volume less the drift forecast for it."""
    targets = np.zeros_like(Y)
    for run in timeline.runs:
        raw, seen = Y[run].copy(), timeline.observed[run] & is_early[run]
        X = np.column_stack([np.ones(len(raw) + 1), np.linspace(-1, 1, len(raw) + 1)])
        known = X[:-1][seen]
        uncertainty = np.linalg.inv(known.T @ known + 1e-6 * np.eye(2))
        coefficients, start = uncertainty @ known.T @ raw[seen], int(is_early[run].sum())
        drift = Drift(lambda times, _, X=X: X[times], coefficients, uncertainty, np.ones(Y.shape[1]), start)  # type: ignore[misc]
        level = X[0] @ coefficients
        for t, (volume, coefficients, _) in enumerate(drift.walk(raw, timeline.observed[run])):
            Y[run.start + t], targets[run.start + t] = volume, raw[t] - level
            level = X[t + 1] @ coefficients
    return targets
