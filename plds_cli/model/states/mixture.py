"""A finite mixture of VARs by EM. Unlike the other models, it draws each volume's state afresh."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.records import Array
from plds_cli.model.states.markov import block_labels
from plds_cli.model.states.regression import Regression
from plds_cli.model.states.samplers import Hmm

MOST_STATES, TOL, STARTS = 8, 1e-6, 3


@dataclass(frozen=True)
class Mixture:
    model: Hmm
    probabilities: Array
    loglik: float
    objective: float  # minus the log posterior


def _step(data: Regression, probabilities: Array) -> Mixture:
    weights = probabilities * data.usable[:, None]
    counts, K = weights.sum(axis=0), weights.shape[1]
    emissions = np.array(
        [data.emission(state_weights, count, 1.0) for state_weights, count in zip(weights.T, counts, strict=True)]
    )
    shares = (counts + 1) / (counts + 1).sum()
    model = Hmm(np.tile(shares, (K + 1, 1)), emissions)
    forward, logdets = model.forward(data), np.linalg.slogdet(emissions[:, :, data.m :])[1]
    prior = (
        (data.dof + data.d + data.m + 1) * logdets.sum()
        - (emissions**2 @ data.prior(1.0)).sum() / 2
        + np.log(shares).sum()
    )
    return Mixture(model, forward.filtered, forward.scores.sum(), -float(forward.scores.sum() + prior))


def fit_mixture(data: Regression, K: int | None, max_iter: int, rng: np.random.Generator) -> Mixture:
    """Return the best mixture from a few starts. Without `K`, states are added while the BIC improves."""
    n = int(data.usable.sum())

    def best_of(K: int) -> Mixture:
        starts = (_step(data, np.eye(K)[block_labels(len(data.rows), K, rng)]) for _ in range(STARTS))
        ends = (
            iterate(start, lambda last: _step(data, last.probabilities), Stopping(max_iter, TOL * n))
            for start in starts
        )
        return min((end.state for end in ends), key=lambda mixture: mixture.objective)

    best, cost = best_of(K or 1), np.log(n) / 2 * (1 + data.d * (data.m + (data.d + 1) / 2))
    for more in () if K else range(2, MOST_STATES + 1):
        if (candidate := best_of(more)).loglik - cost <= best.loglik:
            break
        best = candidate
    return best
