"""Score a fit of counts on bins that it has not seen, beside the baselines of a Gaussian fit."""

from dataclasses import replace

import numpy as np

from plds_cli.model.core.records import Array, Data, Dynamics, Timeline
from plds_cli.model.core.residuals import lag_one
from plds_cli.model.core.start import baseline_model
from plds_cli.model.counts.estimator import infer, observations_of, posterior_rates
from plds_cli.model.counts.forecast import RUNAWAY
from plds_cli.model.counts.records import CountModel
from plds_cli.model.forecast.scoring import Scores, SvdBaseline, Totals, baselines
from plds_cli.model.latent.inference import observe
from plds_cli.model.latent.observations import Counts, mean_rate

NEURON_FOLDS = 4


def gained_bits(counts: Array, rates: Array, level: Array) -> Array:
    """Return the Poisson log-likelihood of each count under its rate, less that under the neuron's `level`, in bits."""
    return np.asarray((counts * np.log(rates / level) - rates + level) / np.log(2))


def co_smoothed(dynamics: Dynamics, C: Array, level: Array, model: CountModel, timeline: Timeline) -> Array:
    """Return (T, n), each neuron's rate as the neurons outside its fold give it (Pei et al. 2021)."""
    rates, folds = np.empty(model.counts.shape), np.arange(len(C)) % NEURON_FOLDS
    for hidden in (folds == fold for fold in np.unique(folds)):
        # Under --history, a held-out neuron's earlier counts are unknown too.
        blind = observations_of(C, replace(model, counts=np.where(hidden, level, model.counts)), timeline)
        others = Counts(model.counts[:, ~hidden], C[~hidden], blind.shift[:, ~hidden], model.link, timeline.observed)
        rates[:, hidden] = posterior_rates(blind, infer(dynamics, others, timeline, "variational"))[:, hidden]
    return rates


def _filtered(dynamics: Dynamics, seen: Counts, timeline: Timeline) -> tuple[Array, Array]:
    """The mean and covariance of each state given the bins up to it, by a Laplace step at each bin."""
    A, drive = dynamics.A, timeline.inputs @ dynamics.B.T
    means, covs = np.empty((len(drive), len(A))), np.empty((len(drive), *A.shape))
    for run in timeline.runs:
        mean, cov = dynamics.pi0, dynamics.noise
        for t in range(run.start, run.stop):
            if t > run.start:
                mean, cov = A @ means[t - 1] + drive[t], A @ covs[t - 1] @ A.T + dynamics.noise
            (means[t],), (covs[t],), _ = observe(seen.take(np.array([t])), mean[None], cov[None])
    return means, covs


def _ahead(
    dynamics: Dynamics,
    C: Array,
    model: CountModel,
    timeline: Timeline,
    start: tuple[Array, Array],
    times: Array,
    region: Array,
) -> tuple[Array, Array, Array]:
    """The rates at `times`, and the sd of each count and of their weighted sum. History is fed its expected counts."""
    (mean, cov), counts, forecasts = start, model.counts[times[0] - 1], []
    for t in times:
        mean, cov = (
            dynamics.A @ mean + dynamics.B @ timeline.inputs[t],
            dynamics.A @ cov @ dynamics.A.T + dynamics.noise,
        )
        level = C @ mean + model.offset + model.D @ np.r_[model.covariates[t], counts if model.history else []]
        spread = np.einsum("nd,nd->n", C @ cov, C)
        rates = np.minimum(mean_rate(model.link, level, spread), RUNAWAY)
        slope = rates if model.link == "exp" else -np.expm1(-rates)
        loading = (region * slope) @ C
        forecasts.append(
            (rates, np.sqrt(rates + slope**2 * spread), np.sqrt(region**2 @ rates + loading @ cov @ loading))
        )
        counts = np.minimum(rates, model.counts[:t].max(axis=0) + 1)
    rates, sd, region_sd = map(np.array, zip(*forecasts, strict=True))
    return rates, sd, region_sd


def score_counts(
    dynamics: Dynamics,
    C: Array,
    training: Data,
    level: Array,
    model: CountModel,
    timeline: Timeline,
    how: tuple[int, float, Array],
) -> Scores:
    """Return the scores of forecasts of the new counts in `model`.

    `training` is standardised around the mean counts `level`.

    `how` is the steps, the bands' width in standard deviations, and the region. A run's first bin is not scored.
    """
    (steps, width, region), scale, observed = how, np.sqrt(level), timeline.observed
    svd, ar1 = baseline_model(training, C.shape[1]), lag_one(training.Y, training.timeline)
    baseline = SvdBaseline(svd.maps(training), svd.dynamics)
    means, covs = _filtered(dynamics, observations_of(C, model, timeline), timeline)
    Y, totals = (model.counts - level) / scale * observed[:, None], Totals(steps, scale)
    bits, spikes = np.zeros((2, steps))
    predicted, series = np.tile(level, (len(Y), 1)), np.full((len(Y), 3), np.nan)
    series[observed, 0] = model.counts[observed] @ region
    for run in timeline.runs:
        for origin in range(run.start, run.stop - 1):
            times = np.arange(origin + 1, min(origin + 1 + steps, run.stop))
            rates, sd, region_sd = _ahead(dynamics, C, model, timeline, (means[origin], covs[origin]), times, region)
            predicted[origin + 1], series[origin + 1, 1:] = rates[0], (rates[0] @ region, region_sd[0])
            forecasts = [
                (rates - level) / scale,
                *baselines(baseline, ar1, Y[origin], timeline.inputs[times]),
            ]
            at = np.flatnonzero(observed[times])
            totals.add(at, Y[times[at]], [forecast[at] for forecast in forecasts])
            bits[at] += gained_bits(model.counts[times[at]], rates[at], level).sum(axis=1)
            spikes[at] += model.counts[times[at]].sum(axis=1)
            missed = model.counts[times[at]] - rates[at]
            totals.covered[at] += (np.abs(missed) <= width * sd[at]).sum(axis=1)
            totals.region_covered[at] += np.abs(missed @ region) <= width * region_sd[at]
    held_out = gained_bits(model.counts, co_smoothed(dynamics, C, level, model, timeline), level)[observed]
    return replace(
        totals.scores(predicted, series),
        bits_per_spike=(bits / spikes.clip(1))[totals.volumes > 0],
        co_smoothing=float(held_out.sum() / max(model.counts.sum(), 1)),
    )
