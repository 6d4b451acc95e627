"""The switching LDS by structured variational EM: q(x) q(z), each a chain, against the evidence of the data.

    x_t ~ N(W_k (x_{t-1}, u_t), Q_k) where z_t = k

A regime's bias is the weight of a constant input. Every update raises one bound, at a cost linear in T.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plds_cli.model.core.dynamics import regressors
from plds_cli.model.core.lasso import solve_lasso
from plds_cli.model.core.records import Array, Penalties, Timeline
from plds_cli.model.latent.chain import Path, dynamics_chain
from plds_cli.model.latent.inference import Sites, laplace, variational
from plds_cli.model.latent.observations import Observations
from plds_cli.model.states.markov import Forward
from plds_cli.model.states.switches import Switches


@dataclass(frozen=True)
class Regimes:
    W: Array  # (K, d, d + m)
    Q: Array  # (K, d, d)
    pi0: Array
    switches: Switches
    Q0: Array  # the plain model's Q: the covariance of the first state, and what each regime's Q is drawn towards


@dataclass(frozen=True)
class Seen:
    """The observations, and where each regime has its own maps, those and their penalty."""

    observations: Observations
    maps: Array | None = None
    penalty: float = 0.0


@dataclass(frozen=True)
class Belief:
    regimes: Regimes
    seen: Seen
    path: Path
    weights: Array  # (T, K) q(z_t)
    pairs: Array  # (T, K, K) q(z_{t-1}, z_t)
    bound: float
    objective: float


@dataclass(frozen=True)
class Switching:
    timeline: Timeline
    penalties: Penalties
    inference: str = "variational"
    own_noise: bool = True  # or the plain model's Q
    remap: Callable[[Path, Array], Seen] | None = None  # the M-step for each regime's maps

    @cached_property
    def first(self) -> Array:
        return np.isin(np.arange(len(self.timeline.observed)), self.timeline.starts)

    def _log_dynamics(self, regimes: Regimes, path: Path) -> Array:
        """Return (T, K), E log p(x_t | x_{t-1}, z_t = k)."""
        rows, starts, d = self.timeline.later, self.timeline.starts, len(regimes.pi0)
        A, P = regimes.W[:, :, :d], np.linalg.inv(regimes.Q)
        errors = path.means[rows] - regressors(path.means, self.timeline, rows) @ regimes.W.mT
        energy = np.empty((len(path.means), len(A)))
        energy[rows] = np.einsum("ktd,ktd->tk", errors @ P, errors) + np.linalg.slogdet(regimes.Q)[1]
        for moments, matrices in (
            (path.covs[rows], P),
            (path.covs[rows - 1], A.mT @ P @ A),
            (path.lagged[rows - 1], -2 * P @ A),
        ):
            energy[rows] += np.tensordot(moments, matrices, ((1, 2), (1, 2)))
        away = path.means[starts] - regimes.pi0
        spread = np.tensordot(path.covs[starts] + away[:, :, None] * away[:, None], np.linalg.inv(regimes.Q0), 2)
        energy[starts] = spread[:, None] + np.linalg.slogdet(regimes.Q0)[1]
        return -0.5 * (energy + d * np.log(2 * np.pi))

    def assign(self, regimes: Regimes, seen: Seen, path: Path) -> Belief:
        """Return the belief with the best q(z). Its normaliser and the entropy of q(x) make up the bound."""
        K, d = regimes.W.shape[:2]
        moves = np.exp(regimes.switches.log_moves(*_earlier(path.means, path.covs)))
        scores = self._log_dynamics(regimes, path) + seen.observations.expected(path.means, path.covs)
        forward = Forward.run(np.full(K, 1 / K), moves, scores, self.first)
        bound = float(forward.scores.sum()) + path.entropy
        ratios = np.linalg.inv(regimes.Q) @ regimes.Q0
        noise = ratios.trace(axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - d
        penalty = sum(self.penalties.on_graph(W[:, :d]) for W in regimes.W) + _imagined_volumes(d) / 2 * noise.sum()
        return Belief(
            regimes, seen, path, *forward.smooth(), bound, penalty + regimes.switches.penalty + seen.penalty - bound
        )

    def sites(self, regimes: Regimes, observations: Observations, weights: Array, pairs: Array) -> Sites:
        switches = regimes.switches

        def value(means: Array, covs: Array | None) -> float:
            moves = pairs * switches.log_moves(*_earlier(means, covs))
            return float((weights * observations.expected(means, covs)).sum() + moves.sum())

        def slopes(means: Array, covs: Array | None) -> tuple[Array, Array]:
            gradient, curvature = observations.slopes(means, covs, weights)
            if switches.pull is None:
                return gradient, curvature
            pulled, bent = switches.slopes(*_earlier(means, covs), pairs)
            return gradient + np.roll(pulled, -1, axis=0), curvature + np.roll(bent, -1, axis=0)

        return Sites(value, slopes)

    def maximise(self, regimes: Regimes, path: Path, weights: Array, pairs: Array) -> Regimes:
        rows, d = self.timeline.later, len(regimes.pi0)
        Z, X, W, Q = regressors(path.means, self.timeline, rows), path.means[rows], regimes.W.copy(), regimes.Q.copy()
        spreads = (
            np.tensordot(weights[rows].T, part, 1)
            for part in (path.covs[rows - 1], path.lagged[rows - 1], path.covs[rows])
        )
        for k, (share, earlier, lagged, later) in enumerate(zip(weights[rows].T, *spreads, strict=True)):
            gram, cross = (Z.T * share) @ Z, (X.T * share) @ Z
            gram[:d, :d] += earlier
            cross[:, :d] += lagged
            if share.sum() > 1e-6:
                W[k] = solve_lasso(
                    gram, cross, self.penalties.weights(d, Z.shape[1] - d), W[k], 1e-6, 200, np.linalg.inv(Q[k])
                )
            if self.own_noise:
                errors = (X.T * share) @ X + later - W[k] @ cross.T - cross @ W[k].T + W[k] @ gram @ W[k].T
                Q[k] = ((errors + errors.T) / 2 + _imagined_volumes(d) * regimes.Q0) / (
                    share.sum() + _imagined_volumes(d)
                )
        switches = regimes.switches.updated(np.roll(path.means, 1, axis=0), np.roll(path.covs, 1, axis=0), pairs)
        return Regimes(W, Q, path.means[self.timeline.starts].mean(axis=0), switches, regimes.Q0)

    def step_with_fixed_path(self, belief: Belief) -> Belief:
        return self.assign(
            self.maximise(belief.regimes, belief.path, belief.weights, belief.pairs), belief.seen, belief.path
        )

    def step(self, belief: Belief) -> Belief:
        regimes = self.maximise(belief.regimes, belief.path, belief.weights, belief.pairs)
        seen = self.remap(belief.path, belief.weights) if self.remap else belief.seen
        prior = dynamics_chain(regimes.W, regimes.Q, regimes.pi0, belief.weights, self.timeline, regimes.Q0)
        sites = self.sites(regimes, seen.observations, belief.weights, belief.pairs)
        if self.inference == "variational":
            return self.assign(regimes, seen, variational(prior, sites, belief.path))
        new = self.assign(regimes, seen, laplace(prior, sites, belief.path.means))
        return new if new.objective <= belief.objective else belief


def _earlier(means: Array, covs: Array | None) -> tuple[Array, Array | None]:
    """Return the moments shifted so that row t holds time t - 1.

    The first row of a run gets an unrelated row, which no pair ever weighs.
    """
    return np.roll(means, 1, axis=0), None if covs is None else np.roll(covs, 1, axis=0)


def _imagined_volumes(d: int) -> int:
    """Return the weight of the prior that draws each Q towards the plain model's."""
    return d + 2
