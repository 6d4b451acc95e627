"""Forecasts of counts, by seeded simulation: history feeds each draw back into the rates."""

import numpy as np

from plds_cli.model.core.records import Array, Dynamics, Timeline
from plds_cli.model.counts.estimator import infer, observations_of
from plds_cli.model.counts.records import CountModel
from plds_cli.model.latent.observations import mean_rate

DRAWS = 4000
RUNAWAY = 1e6


def simulate_ahead(
    dynamics: Dynamics, C: Array, model: CountModel, timeline: Timeline, inputs: Array, region: Array
) -> tuple[Array, Array, Array]:
    """The mean and sd of each count after the last run, and draws (steps, DRAWS) of the weighted sum `region`."""
    rng, path = np.random.default_rng(0), infer(dynamics, observations_of(C, model, timeline), timeline, "variational")
    states, counts = rng.multivariate_normal(path.means[-1], path.covs[-1], DRAWS), model.counts[-1]
    means, variances, sums, most = [], [], [], model.counts.max(axis=0)
    for drive in inputs @ dynamics.B.T:
        states = states @ dynamics.A.T + drive + rng.standard_normal(states.shape)
        rates = mean_rate(model.link, states @ C.T + model.offset + (counts @ model.D.T if model.history else 0))
        drawn = rng.poisson(np.minimum(rates, RUNAWAY))
        counts = np.minimum(drawn, most)  # history past anything seen would feed on itself
        means.append(rates.mean(axis=0))
        variances.append(means[-1] + rates.var(axis=0))
        sums.append(drawn @ region)
    return np.array(means), np.sqrt(variances), np.array(sums)
