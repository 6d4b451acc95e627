"""Forecasts of every voxel from one origin, with their variances. Nothing here is p × p.

    y(t + h) = (1 - blend) C A^h x + blend a^h C x + rho^h (y - C x)

x is the filtered state, rho the voxel's shrunken residual AR(1) and a its plain AR(1). On data from the model, rho
and blend come out near 0. On temporally filtered data they move the forecast towards the per-voxel AR(1).
"""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.course import Estimate
from plds_cli.model.core.dynamics import regressors, spectral_radius, transitions
from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import recur, run_filter
from plds_cli.model.core.lasso import least_squares, solve_lasso
from plds_cli.model.core.records import Array, Data, Dynamics, Emission, Timeline
from plds_cli.model.core.residuals import MOST_PERSISTENT, Residuals, degrees_of_freedom, lag_one
from plds_cli.model.forecast.drift import Drift

# The four weights are found on this many voxels at most, or this many for each network.
SAMPLE, SAMPLE_PER_MAP = 2000, 10
WIDENING_VOXELS, WIDENING_STEPS = 200, 24
LARGEST_WEIGHT = 1.2
# The weights of rho = a, which does well on most real scans, and how many validation volumes they count for.
USUAL, USUAL_VOLUMES = np.array([1.0, 0, 0, 0]), 3


@dataclass(frozen=True)
class Forecaster:
    """What forecasts need beyond A, B and C."""

    rho: Array  # (p,)
    blend: float
    ar1: Array  # (p,) a
    noise: Array  # (p,) variance of the residual on new volumes
    noise_ar1: Array  # (p,) its autocorrelation
    dense: Array  # (d, d) A without its penalty: what the sparse A leaves out is part of the error
    innovations: Array  # (d, d) covariance of the states' one-step error under `dense`, on new volumes
    spread: Array  # (d, d) second moment of the states
    widening: Array  # by horizon, the variance seen in training over the formula's; the last holds from there on

    def restricted(self, keep: Array | slice) -> "Forecaster":
        return replace(self, **{name: getattr(self, name)[keep] for name in ("rho", "ar1", "noise", "noise_ar1")})


def _refit(data: Data, fitted: Estimate, Y: Array, early: Timeline) -> tuple[Dynamics, Emission]:
    """The model again from the `early` volumes alone, by alternating regressions from the fitted states."""
    rows, states = Y[early.observed], fitted.posterior.means.copy()
    for _ in range(3):
        X = states[early.observed]
        C = least_squares(X.T @ X, rows.T @ X)
        R = np.maximum(np.square(rows - X @ C.T).mean(axis=0), 1e-4 * np.square(Y).mean(axis=0))
        states = least_squares(C.T @ (C / R[:, None]), Y @ (C / R[:, None]))
    Z, d = regressors(states, early, early.pairs), states.shape[1]
    weights = fitted.course.penalties.weights(d, early.inputs.shape[1]) * np.sqrt(len(Z) / len(data.timeline.pairs))
    start = np.hstack([fitted.dynamics.A, fitted.dynamics.B])
    precision = np.linalg.inv(fitted.dynamics.noise)
    W = solve_lasso(Z.T @ Z, states[early.pairs].T @ Z, weights, start, 1e-3, 100, precision)
    return Dynamics(W[:, :d], fitted.dynamics.pi0, W[:, d:], fitted.dynamics.Q), Emission(C, R)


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


def _weights(data: Data, fitted: Estimate) -> Array:
    """Regress the one-step error of the last quarter of each run on the four terms, under a model that never saw it.

    In-sample residuals will not do: maps and trend have absorbed their slow part, and new volumes still have it.
    """
    timeline, (p, d) = data.timeline, fitted.emission.C.shape
    is_early = np.concatenate([np.arange(n) < 0.75 * n for n in timeline.lengths])
    early = Timeline(timeline.lengths, timeline.observed & is_early, timeline.inputs)
    targets = timeline.pairs[~is_early[timeline.pairs]]
    if len(targets) < 2 or len(early.pairs) < d + timeline.inputs.shape[1] + 2:
        return np.array([0.0, 1, 0, 0])
    Y = data.Y[:, :: max(1, p // max(SAMPLE, SAMPLE_PER_MAP * d))].astype(np.float64)
    truth = _detrend_causally(Y, timeline, is_early)[targets]
    dynamics, emission = _refit(data, fitted, Y, early)
    filtered = run_filter(dynamics, evidence_of(Data(Y, timeline), emission), timeline)
    networks, ahead = filtered.means @ emission.C.T, filtered.predicted[targets] @ emission.C.T
    a, phi, left = lag_one(Y, early), lag_one(Y - networks, early), (Y - networks)[targets - 1]
    terms = np.stack([left * a, left * phi, left * a.mean(), networks[targets - 1] * a - ahead]).reshape(4, -1)
    gram, cross = terms @ terms.T, terms @ (truth - ahead).ravel()
    cross += USUAL_VOLUMES / len(targets) * gram @ USUAL
    gram *= 1 + USUAL_VOLUMES / len(targets)
    weights, largest = np.zeros(4), [LARGEST_WEIGHT] * 3 + [1.0]
    for k in list(range(4)) * 200:  # coordinate descent, as the weights are bounded
        weights[k] = min(max(weights[k] + (cross[k] - gram[k] @ weights) / (gram[k, k] + 1e-300), 0), largest[k])
    return weights


def make_forecaster(data: Data, fitted: Estimate, residuals: Residuals, cleaned: int) -> Forecaster:
    """Variances are raised for the parameters that were estimated, so that bands hold on new volumes."""
    timeline, dynamics, d = data.timeline, fitted.dynamics, len(fitted.dynamics.A)
    a, phi, weights = residuals.data_autocorrelation, residuals.autocorrelation, _weights(data, fitted)
    rho = np.clip(weights[0] * a + weights[1] * phi + weights[2] * a.mean(), -MOST_PERSISTENT, MOST_PERSISTENT)
    n, per_row = timeline.n_observed, (np.count_nonzero(dynamics.A) + dynamics.B.size) / d
    noise = fitted.emission.R * (n + d) / degrees_of_freedom(timeline, d, cleaned)
    optimism = (n + per_row) / max(n - per_row - cleaned, 1)
    sums = transitions(fitted.posterior, timeline)
    W, innovations = sums.regression()
    dense, spread = W[:, :d] / max(1, spectral_radius(W[:, :d])), sums.gram[:d, :d] / len(timeline.later)
    model = Forecaster(
        rho, float(weights[3]), a, noise, phi, dense, optimism * innovations, optimism * spread, np.ones(1)
    )
    return replace(model, widening=_widening(data, fitted, model))


def _widening(data: Data, fitted: Estimate, model: Forecaster) -> Array:
    """Errors grow faster with the horizon in smooth data than any first-order model says. Measure by how much."""
    timeline, dynamics, some = data.timeline, fitted.dynamics, slice(None, None, -(-data.Y.shape[1] // WIDENING_VOXELS))
    model, Y, C = model.restricted(some), data.Y[:, some].astype(np.float64), fitted.emission.C[some]
    filtered, steps = run_filter(dynamics, fitted.evidence, timeline), min(WIDENING_STEPS, max(timeline.lengths) // 4)
    cov = filtered.covariances[timeline.pairs[-1]]
    expected = forecast_variance(model, dynamics.A, C, cov, max(steps, 1), np.zeros(len(C)))[0]
    states, networks, ratios = filtered.means, filtered.means @ C.T, []
    run, drive = np.repeat(np.arange(len(timeline.lengths)), timeline.lengths), timeline.inputs @ dynamics.B.T
    for h in range(1, steps + 1):
        states = states[:-1] @ dynamics.A.T + drive[h:]
        usable = timeline.observed[h:] & timeline.observed[:-h] & (run[h:] == run[:-h])
        errors = Y[h:] - _combined(model, model.ar1**h, model.rho**h, states @ C.T, networks[:-h], Y[:-h])
        ratios.append(np.mean(np.square(errors[usable]) / expected[h - 1]) if usable.any() else 0.0)
    return np.maximum(np.array(ratios) / ratios[0], 1) if ratios and ratios[0] else np.ones(1)


def _combined(model: Forecaster, ar1: Array, rho: Array, ahead: Array, networks: Array, volume: Array) -> Array:
    return (1 - model.blend) * ahead + ar1 * (model.blend * networks) + rho * (volume - networks)


def state_path(dynamics: Dynamics, state: Array, inputs: Array) -> Array:
    """The expected states for as many steps after `state` as `inputs` has rows."""
    terms = inputs @ dynamics.B.T
    terms[0] += dynamics.A @ state
    return recur(dynamics.A, terms)


def powers(coefficients: Array, steps: int) -> Array:
    """(steps, p) coefficients to the power 1, 2, ..."""
    return np.cumprod(np.broadcast_to(coefficients, (steps, len(coefficients))), axis=0)


def forecast_mean(model: Forecaster, dynamics: Dynamics, C: Array, state: Array, volume: Array, inputs: Array) -> Array:
    """(steps, p), from the filtered `state` and the cleaned `volume` at the origin."""
    ahead, steps = state_path(dynamics, state, inputs) @ C.T, len(inputs)
    return _combined(model, powers(model.ar1, steps), powers(model.rho, steps), ahead, C @ state, volume)


def forecast_variance(
    model: Forecaster, A: Array, C: Array, cov: Array, steps: int, region: Array
) -> tuple[Array, Array]:
    """Of each voxel (steps, p) and of the weighted sum `region` (steps,), from the filtered covariance `cov`."""
    rho, phi = powers(model.rho, steps), powers(model.noise_ar1, steps)
    voxels = model.noise * (1 - 2 * rho * phi + rho**2)
    total, loading = voxels @ region**2, region @ C
    used = true = np.eye(len(A))
    for h in range(steps):
        cov, used, true = model.dense @ cov @ model.dense.T + model.innovations, A @ used, model.dense @ true
        error = cov + (true - used) @ model.spread @ (true - used).T
        voxels[h] += np.einsum("pd,pd->p", C @ error, C)
        total[h] += loading @ error @ loading
    widening = model.widening[np.minimum(np.arange(steps), len(model.widening) - 1)]
    return voxels * widening[:, None], total * widening
