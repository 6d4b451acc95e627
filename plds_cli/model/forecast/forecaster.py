"""Forecasts of every voxel from one origin, with their variances. Nothing here is p × p.

    y(t + h) = C F^h x + rho^h (y - C x)

x is the filtered state, F a transition matrix made for prediction, and rho the persistence of what the maps leave of
each voxel.
`Memory` adds a forecast from more lags.
Sparse maps leave out much that can be forecast, so their fits have principal components for C here.
Fits of release 0.1 have A in place of F, and a share `blend` of the first term from each voxel's AR(1).
"""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.dynamics import LEAST_INNOVATION, transitions
from plds_cli.model.core.em import CONVERGED
from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import Filtered, recur, run_filter, smooth
from plds_cli.model.core.records import Array, Data, Dynamics, Emission, Evidence, Penalties
from plds_cli.model.core.residuals import Residuals, degrees_of_freedom
from plds_cli.model.core.stages import FittedModel, Trace
from plds_cli.model.core.start import SvdModel, noise_floor
from plds_cli.model.forecast.memory import Memory, make_memory
from plds_cli.model.forecast.tuning import persistence, transition
from plds_cli.threads import threaded_blas

WIDENING_VOXELS, WIDENING_STEPS = 200, 24


@dataclass(frozen=True)
class Forecaster:
    """What forecasts need beyond A, B and C."""

    rho: Array  # (p,)
    blend: float
    ar1: Array  # (p,) a
    noise: Array  # (p,) variance of the residual on new volumes
    noise_ar1: Array  # (p,) its autocorrelation
    dense: Array  # (d, d) F; in release 0.1, A without its penalty, so that what A leaves out is part of the error
    innovations: Array  # (d, d) covariance of the states' one-step error under `dense`, on new volumes
    spread: Array  # (d, d) second moment of the states
    widening: Array  # by horizon, the variance seen in training over the formula's; the last holds from there on
    drive: Array | None = None  # (d, m) the weights of the inputs beside F; None in release 0.1
    memory: Memory | None = None  # None before release 0.5, and for very short runs

    def dynamics(self, fitted: Dynamics) -> Dynamics:
        """Return the dynamics that carry the states forward in a forecast."""
        return fitted if self.drive is None else replace(fitted, A=self.dense, B=self.drive)

    def restricted(self, keep: Array | slice) -> "Forecaster":
        memory = self.memory and self.memory.restricted(keep)
        return replace(
            self, memory=memory, **{name: getattr(self, name)[keep] for name in ("rho", "ar1", "noise", "noise_ar1")}
        )


@dataclass(frozen=True)
class Principal:
    """The model on a scan's principal maps, less those maps, which the fit keeps as its baseline's."""

    dynamics: Dynamics
    R: Array
    evidence: Evidence


def principal_model(data: Data, svd: SvdModel, maps: Array) -> FittedModel:
    """Return the model whose C is the principal `maps` of `svd`, with their VAR. No EM is needed, as F is tuned."""
    spread = np.square(svd.states).mean(axis=0)
    dynamics = replace(svd.dynamics, Q=svd.innovations + np.diag(LEAST_INNOVATION * spread))
    emission = Emission(maps, np.maximum(svd.noise, noise_floor(data, svd.noise)))
    evidence, trace = evidence_of(data, emission), Trace(Penalties(), np.zeros(0), np.zeros(0), CONVERGED, {})
    return FittedModel(dynamics, emission, evidence, smooth(dynamics, evidence, data.timeline), trace)


def make_forecaster(data: Data, fitted: FittedModel, residuals: Residuals, cleaned: int) -> Forecaster:
    """Return the forecaster of a fit.

    Variances are raised for the parameters that were estimated, so that bands hold on new volumes.
    """
    timeline, d, ar1 = data.timeline, len(fitted.dynamics.A), residuals.data_autocorrelation
    filtered, sums = run_filter(fitted.dynamics, fitted.evidence, timeline), transitions(fitted.posterior, timeline)
    W, optimism = transition(filtered.means, timeline, fitted.emission.C, ar1)
    model = Forecaster(
        rho=persistence(data, d, residuals),
        blend=0.0,
        ar1=ar1,
        noise=fitted.emission.R * (timeline.n_observed + d) / degrees_of_freedom(timeline, d, cleaned),
        noise_ar1=residuals.autocorrelation,
        dense=W[:, :d],
        innovations=optimism * sums.innovations(W) * timeline.n_observed / degrees_of_freedom(timeline, 0, cleaned),
        spread=sums.gram[:d, :d] / len(timeline.later),
        widening=np.ones(1),
        drive=W[:, d:],
    )
    with threaded_blas(filtered.means.size * d):
        return replace(model, widening=_widening(data, fitted, filtered, model), memory=make_memory(data))


def _widening(data: Data, fitted: FittedModel, filtered: Filtered, model: Forecaster) -> Array:
    """Return by horizon the factor by which the errors in training outgrow the model's variance.

    Errors grow faster with the horizon in smooth data than any first-order model says.
    """
    timeline, dynamics, some = (
        data.timeline,
        model.dynamics(fitted.dynamics),
        slice(None, None, -(-data.Y.shape[1] // WIDENING_VOXELS)),
    )
    model, Y, C = model.restricted(some), data.Y[:, some].astype(float), fitted.emission.C[some].astype(float)
    steps = min(WIDENING_STEPS, max(timeline.lengths) // 4)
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
    """Return the expected states for as many steps after `state` as `inputs` has rows."""
    terms = inputs @ dynamics.B.T
    terms[0] += dynamics.A @ state
    return recur(dynamics.A, terms)


def powers(coefficients: Array, steps: int) -> Array:
    """Return (steps, p), the coefficients to the power 1, 2, ..."""
    return np.cumprod(np.broadcast_to(coefficients, (steps, len(coefficients))), axis=0)


def forecast_mean(model: Forecaster, dynamics: Dynamics, C: Array, state: Array, volume: Array, inputs: Array) -> Array:
    """Return the forecast, (steps, p), from the filtered `state` and the cleaned `volume` at the origin."""
    ahead, steps = state_path(model.dynamics(dynamics), state, inputs) @ C.T, len(inputs)
    return _combined(model, powers(model.ar1, steps), powers(model.rho, steps), ahead, C @ state, volume)


def forecast_variance(
    model: Forecaster, A: Array, C: Array, cov: Array, steps: int, region: Array
) -> tuple[Array, Array]:
    """Return the forecast's variance for each voxel (steps, p) and for the weighted sum `region` (steps,).

    `cov` is the filtered covariance at the origin.
    """
    rho, phi = powers(model.rho, steps), powers(model.noise_ar1, steps)
    voxels = model.noise * (1 - 2 * rho * phi + rho**2)
    total, loading = voxels @ region**2, region @ C
    used = true = np.eye(len(A))
    for h in range(steps):
        error = cov = model.dense @ cov @ model.dense.T + model.innovations
        if model.drive is None:  # a fit of release 0.1 forecasts with A, whose bias adds to the error
            used, true = A @ used, model.dense @ true
            error = cov + (true - used) @ model.spread @ (true - used).T
        voxels[h] += np.einsum("pd,pd->p", C @ error, C)
        total[h] += loading @ error @ loading
    widening = model.widening[np.minimum(np.arange(steps), len(model.widening) - 1)]
    return voxels * widening[:, None], total * widening
