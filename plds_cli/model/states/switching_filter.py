"""One-step prediction under a switching model, by the interacting multiple-model filter (Blom and Bar-Shalom 1988)."""

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.latent.inference import observe
from plds_cli.model.latent.observations import Observations
from plds_cli.model.states.markov import TINY
from plds_cli.model.states.switching import Regimes


def predict_each(regimes: Regimes, observations: Observations, timeline: Timeline) -> tuple[Array, Array]:
    """Return log p(y_t | y_1..t-1), and E[x_t | y_1..t-1], for every t."""
    K, d = regimes.W.shape[:2]
    A, scores, forecasts = regimes.W[:, :, :d], np.zeros(len(timeline.observed)), np.zeros((len(timeline.observed), d))
    for run in timeline.runs:
        shares, means, covs = np.full(K, 1 / K), np.tile(regimes.pi0, (K, 1)), np.tile(regimes.Q0, (K, 1, 1))
        for t in range(run.start, run.stop):
            if t > run.start:
                moves = np.broadcast_to(np.exp(regimes.switches.log_moves(means, None)), (K, K, K))[
                    np.arange(K), np.arange(K)
                ]
                joint = shares[:, None] * moves + TINY
                shares = joint.sum(axis=0)
                sources = (joint / shares).T
                mixed = sources @ means
                away = means - mixed[:, None]
                covs = np.tensordot(sources, covs, 1) + (away * sources[:, :, None]).mT @ away
                means = np.einsum("kij,kj->ki", A, mixed) + regimes.W[:, :, d:] @ timeline.inputs[t]
                covs = A @ covs @ A.mT + regimes.Q
            forecasts[t] = shares @ means
            means, covs, logs = observe(observations.take(np.full(K, t)), means, covs)
            shares = shares * np.exp(logs - logs.max())
            scores[t], shares = logs.max() + np.log(shares.sum()), shares / shares.sum()
    return scores, forecasts
