"""Score forecasts from a rolling origin, beside baselines that see the same cleaned volumes."""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import run_filter
from plds_cli.model.core.records import Array, Data, Dynamics, Emission, Progress, Timeline, no_progress
from plds_cli.model.forecast.drift import Drift, HeldConfounds, deviations
from plds_cli.model.forecast.forecaster import Forecaster, forecast_mean, forecast_variance, powers, state_path
from plds_cli.model.forecast.memory import ORDERS

METHODS, LONGER = ("plds", "svd", "ar1", "last"), ("ar4", "var3")  # the second are scored for a fit with `Memory`


@dataclass(frozen=True)
class SvdBaseline:
    maps: Array  # (p, d) orthonormal
    dynamics: Dynamics


@dataclass(frozen=True)
class Scores:
    """The scores of forecasts, each by horizon. Horizons with nothing to score are left out."""

    horizons: Array
    volumes: Array  # scored at each horizon
    r2: dict[str, Array]  # against forecasting the drift alone, in cleaned units
    mse: dict[str, Array]  # in the scan's units
    correlation: dict[str, Array]
    coverage: Array  # of the voxels' bands
    region_coverage: Array  # of the band of the region's mean
    predicted: Array  # (volumes from drift.start on, p) one step ahead, in the scan's units
    region: Array  # (the same volumes, 3) the region's mean: observed, predicted, and the standard deviation
    bits_per_spike: Array | None = None  # of counts: the gain of the forecast rates over each neuron's mean
    co_smoothing: float | None = None  # the same for held-out neurons, from all the bins of the others


@dataclass(frozen=True)
class Trial:
    """One run to score, as it was read. Volumes before `drift.start` were trained on."""

    raw: Array  # (T, p)
    timeline: Timeline  # with the inputs as they were read, too
    drift: Drift
    input_drift: Array  # (k, m) where the inputs' own coefficients start
    held: HeldConfounds

    def cleaned(self) -> tuple[Data, list[Array]]:
        """Return each volume and input as cleaned in its own time, and the inputs' coefficients at each time."""
        Y, observed, inputs = np.empty_like(self.raw), self.timeline.observed, self.timeline.inputs
        for t, (volume, _, _) in enumerate(self.drift.walk(self.raw, observed)):
            Y[t] = volume
        input_drift = replace(self.drift, coefficients=self.input_drift, scale=np.ones(inputs.shape[1]))
        drifts = [coefficients.copy() for _, coefficients, _ in input_drift.walk(inputs, observed)]
        levels = np.vstack([input_drift.rows(np.array([t]), t) @ drifts[t] for t in range(len(Y))])
        return Data(Y, replace(self.timeline, inputs=inputs - levels)), drifts


def baselines(svd: SvdBaseline, ar1: Array, volume: Array, inputs: Array) -> list[Array]:
    return [
        state_path(svd.dynamics, volume @ svd.maps, inputs) @ svd.maps.T,
        powers(ar1, len(inputs)) * volume,
        np.broadcast_to(volume, (len(inputs), len(volume))),
    ]


class Totals:
    """Running sums for each horizon."""

    def __init__(self, steps: int, scale: Array, methods: tuple[str, ...] = METHODS) -> None:
        self.weights, self.methods = scale**2, methods
        self.volumes, self.covered, self.region_covered, self.truth, self.truth_squared = np.zeros((5, steps))
        self.sums = np.zeros((len(methods), 5, steps))

    def add(self, horizons: Array, truth: Array, forecasts: list[Array]) -> None:
        self.volumes[horizons] += 1
        self.truth[horizons] += truth.sum(axis=1)
        self.truth_squared[horizons] += np.square(truth).sum(axis=1)
        for sums, forecast in zip(self.sums, forecasts, strict=True):
            errors = np.square(truth - forecast)
            products = (np.einsum("hp,hp->h", forecast, other) for other in (forecast, truth))
            sums[:, horizons] += [errors.sum(axis=1), errors @ self.weights, forecast.sum(axis=1), *products]

    def scores(self, predicted: Array, region: Array) -> Scores:
        kept = self.volumes > 0
        n, truth, squared = self.volumes[kept] * len(self.weights), self.truth[kept], self.truth_squared[kept]
        error, raw_error, total, energy, cross = np.moveaxis(self.sums[:, :, kept], 1, 0)
        spread = np.sqrt(np.maximum((energy - total**2 / n) * (squared - truth**2 / n), 1e-300))
        figures = (1 - error / np.maximum(squared, 1e-300), raw_error / n, (cross - total * truth / n) / spread)
        r2, mse, correlation = (dict(zip(self.methods, figure, strict=True)) for figure in figures)
        coverages = self.covered[kept] / n, self.region_covered[kept] / self.volumes[kept]
        volumes = self.volumes[kept].astype(int)
        return Scores(np.flatnonzero(kept) + 1, volumes, r2, mse, correlation, *coverages, predicted, region)


@dataclass(frozen=True)
class Contest:
    """A fit and its baselines."""

    dynamics: Dynamics
    emission: Emission
    forecaster: Forecaster
    svd: SvdBaseline

    def restricted(self, keep: Array) -> "Contest":
        emission = Emission(self.emission.C[keep], self.emission.R[keep])
        return Contest(
            self.dynamics, emission, self.forecaster.restricted(keep), replace(self.svd, maps=self.svd.maps[keep])
        )

    def forecasts(self, state: Array, history: Array, inputs: Array) -> list[Array]:
        """Return the forecast of each of METHODS, and then of any LONGER, from the last unbroken volumes."""
        own = forecast_mean(self.forecaster, self.dynamics, self.emission.C, state, history[-1], inputs)
        simple, memory = baselines(self.svd, self.forecaster.ar1, history[-1], inputs), self.forecaster.memory
        return (
            [memory.joined(own, history, inputs), *simple, *memory.rivals(history, inputs)]
            if memory
            else [own, *simple]
        )

    def score(self, trial: Trial, steps: int, width: float, region: Array, progress: Progress = no_progress) -> Scores:
        """Score the volumes of one run from `drift.start` on. Bands are `width` standard deviations either side.

        A censored origin falls back on the last observed volume. With none before it, a volume is predicted by the
        training level and is not scored.
        """
        raw, timeline, drift, (data, input_drifts) = trial.raw, trial.timeline, trial.drift, trial.cleaned()
        T, start, observed, C = len(raw), drift.start, timeline.observed, self.emission.C
        filtered = run_filter(self.dynamics, evidence_of(data, self.emission), data.timeline)
        covariances = filtered.covariances
        memory, unbroken = self.forecaster.memory, 0
        totals, variances_for = Totals(steps, drift.scale, METHODS + LONGER * bool(memory)), None
        predicted = np.empty((T - start, raw.shape[1]), np.float32)
        predicted[:] = drift.coefficients[0]
        series = np.full((T, 3), np.nan)
        series[observed, 0] = (raw @ region.astype(raw.dtype))[observed]
        following = np.append(np.flatnonzero(observed), T)

        for origin, (_, coefficients, uncertainty) in enumerate(drift.walk(raw, observed)):
            progress("Scoring", origin + 1, T)
            unbroken = min(unbroken + 1, max(ORDERS)) * bool(observed[origin])
            stands_for = range(max(origin, start - 1), min(following[following > origin][0], T - 1))
            if not observed[origin] or not stands_for:
                continue
            times = np.arange(origin + 1, min(stands_for.stop + steps, T))
            rows = drift.rows(times, origin)
            inputs = timeline.inputs[times] - rows @ input_drifts[origin]
            # The earlier volumes are cleaned as this one is, or each update of the drift would pass for a signal.
            past = np.arange(origin + 1 - unbroken, origin + 1)
            history = (
                raw[past] - np.vstack([drift.rows(np.array([t]), t) for t in past.tolist()]) @ coefficients
            ) / drift.scale
            forecasts = self.forecasts(filtered.means[origin], history, inputs)
            if variances_for is None or variances_for[0] is not covariances[origin] or variances_for[1] < len(times):
                variances_for, weights = (covariances[origin], len(times)), region * drift.scale
                variances = forecast_variance(self.forecaster, self.dynamics.A, C, *variances_for, weights)
                held = trial.held.variances(len(times), weights)
            narrowed = memory.narrowed(variances, history) if memory else variances
            level, (sd, region_sd) = rows @ coefficients, deviations(narrowed, held, rows, uncertainty)
            in_units = level + drift.scale * forecasts[0]
            for now in stands_for:
                ahead = now - origin
                predicted[now + 1 - start] = in_units[ahead]
                series[now + 1, 1:] = in_units[ahead] @ region, region_sd[ahead]
                horizons = np.flatnonzero(observed[now + 1 : now + 1 + steps])
                at = ahead + horizons
                truth = (raw[times[at]] - level[at]) / drift.scale
                totals.add(horizons, truth, [forecast[at] for forecast in forecasts])
                totals.covered[horizons] += (np.abs(truth - forecasts[0][at]) <= width * sd[at]).sum(axis=1)
                missed = np.abs(series[times[at], 0] - in_units[at] @ region)
                totals.region_covered[horizons] += missed <= width * region_sd[at]
        return totals.scores(predicted, series[start:])
