"""A finite mixture of VARs by EM. Unlike the other models, it draws each volume's state afresh."""

import numpy as np

from plds_cli.model.core.em import Stopping, iterate
from plds_cli.model.core.records import Array
from plds_cli.model.states.hmm import IMAGINED_MOVES, Em, Hmm, Step
from plds_cli.model.states.markov import block_labels
from plds_cli.model.states.regression import Regression

MOST_STATES, TOL, STARTS = 8, 1e-6, 3


def fit_mixture(data: Regression, K: int | None, max_iter: int, rng: np.random.Generator) -> Step:
    """Return the best mixture from a few starts. Without `K`, states are added while the BIC improves."""
    n, em = int(data.usable.sum()), Em(data, memory=False)

    def best_of(K: int) -> Step:
        starts = (em.from_labels(block_labels(len(data.rows), K, rng), K) for _ in range(STARTS))
        ends = (iterate(start, em.step, Stopping(max_iter, TOL * n)).state for start in starts)
        return min(ends, key=lambda end: end.objective)

    best, cost = best_of(K or 1), np.log(n) / 2 * (1 + data.d * (data.m + (data.d + 1) / 2))
    for more in () if K else range(2, MOST_STATES + 1):
        if (candidate := best_of(more)).loglik - cost <= best.loglik:
            break
        best = candidate
    return best


def draw_mixture(data: Regression, probabilities: Array, rng: np.random.Generator) -> Hmm:
    """Draw parameters from their posterior given the volumes' states.

    The rival is scored on such draws. At its mode alone, a mixture of one state would lose to itself.
    """
    weights = probabilities.T * data.usable
    shares = rng.dirichlet(weights.sum(axis=1) + IMAGINED_MOVES + 1)
    emissions = np.array([data.emission(own, own.sum(), 1.0, rng) for own in weights])
    return Hmm(np.tile(shares, (len(shares) + 1, 1)), emissions)
