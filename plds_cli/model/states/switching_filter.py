"""One-step prediction under a switching model, by the interacting multiple-model filter (Blom and Bar-Shalom 1988)."""

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.latent.inference import HALVINGS, NEWTON_STEPS
from plds_cli.model.latent.observations import Observations
from plds_cli.model.states.markov import TINY
from plds_cli.model.states.switching import Regimes


def _observe(volume: Observations, means: Array, covs: Array) -> tuple[Array, Array, Array]:
    """Update each regime's Gaussian by one volume, and score it: exact for voxels, Laplace's for counts."""
    precisions, own = np.linalg.inv(covs), np.eye(len(means))

    def heights(x: Array) -> Array:
        return (own * volume.expected(x, None)).sum(axis=1) - 0.5 * np.einsum(
            "ki,kij,kj->k", x - means, precisions, x - means
        )

    x, height = means, heights(means)
    for _ in range(NEWTON_STEPS):
        gradient, curvature = volume.slopes(x, None, own)
        gradient, posterior = (
            gradient - np.einsum("kij,kj->ki", precisions, x - means),
            np.linalg.inv(precisions + curvature),
        )
        step = np.einsum("kij,kj->ki", posterior, gradient)
        if np.vdot(step, gradient) < 1e-7:
            break
        for _ in range(HALVINGS):
            if not (worse := (reached := heights(x + step)) < height - 1e-9 * np.abs(height)).any():
                break
            step[worse] /= 2
        x, height = x + step, reached
    return x, posterior, height + 0.5 * np.linalg.slogdet(posterior @ precisions)[1]


def predict_each(regimes: Regimes, observations: Observations, timeline: Timeline) -> tuple[Array, Array]:
    """log p(y_t | y_1..t-1), and E[x_t | y_1..t-1], for every t."""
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
            means, covs, logs = _observe(observations.take(np.full(K, t)), means, covs)
            shares = shares * np.exp(logs - logs.max())
            scores[t], shares = logs.max() + np.log(shares.sum()), shares / shares.sum()
    return scores, forecasts
