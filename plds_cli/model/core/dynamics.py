"""The M-step for A, B, Q and pi0, and what can be read off A."""

from dataclasses import dataclass, fields, replace

import numpy as np

from plds_cli.model.core.kalman import inverse_and_logdet
from plds_cli.model.core.lasso import least_squares, solve_lasso
from plds_cli.model.core.records import Array, Dynamics, Penalties, Posterior, Timeline

# No direction of the states is taken as more than 99.9% predictable. Filtered data and short scans come close to
# 100%, and whitening by such innovations would stretch the states without bound.
LEAST_INNOVATION = 1e-3
# Multiplications that one M-step may spend on A. It binds past d = 135; the next iteration goes on from there.
LASSO_WORK = 5e9
# With fewer transitions than this for each network, imagined ones with uncorrelated innovations make up the number.
TRANSITIONS_PER_NETWORK = 3


@dataclass(frozen=True)
class Transitions:
    """Sums over transitions for the regression of x_t on z_t = (x_{t-1}, u_t)."""

    gram: Array  # S00: sum of E[z z']
    cross: Array  # S10: sum of E[x z']
    total: Array  # sum of E[x x'], with the spread of the first states about pi0
    count: int

    def __add__(self, other: "Transitions") -> "Transitions":
        return Transitions(*(getattr(self, item.name) + getattr(other, item.name) for item in fields(self)))

    def regression(self) -> tuple[Array, Array]:
        """[A B] without a penalty, and the covariance of the innovations under it."""
        W = least_squares(self.gram, self.cross)
        return W, self.innovations(W)

    def innovations(self, W: Array) -> Array:
        """Return the covariance of the innovations under W = [A B]."""
        explained = W @ self.cross.T
        return (self.total - explained - explained.T + W @ self.gram @ W.T) / self.count


def regressors(states: Array, timeline: Timeline, rows: Array) -> Array:
    return np.hstack([states[rows - 1], timeline.inputs[rows]])


def transitions(posterior: Posterior, timeline: Timeline) -> Transitions:
    d = posterior.means.shape[1]
    Z = regressors(posterior.means, timeline, timeline.later)
    gram, cross = Z.T @ Z, posterior.means[timeline.later].T @ Z
    gram[:d, :d] += posterior.cov_earlier
    cross[:, :d] += posterior.cov_cross
    X, first = posterior.means, posterior.means[timeline.starts].mean(axis=0)
    total = X.T @ X + posterior.cov_all - len(timeline.starts) * np.outer(first, first)
    return Transitions(gram, cross, total, len(X))


def correlation(innovations: Array, count: int) -> Array:
    """Q from the covariance of `count` innovations: their correlation, drawn towards I where they are too few."""
    d, sd = len(innovations), np.sqrt(innovations.diagonal())
    Q = (innovations + innovations.T) / np.outer(2 * sd, sd) * min(count / (TRANSITIONS_PER_NETWORK * d), 1 - 1e-6)
    np.fill_diagonal(Q, 1)
    return Q


def _misfit(Q: Array, innovations: Array) -> float:
    precision, logdet = inverse_and_logdet(Q)
    return logdet + float(np.vdot(precision, innovations))


def sparse_dynamics(sums: Transitions, pi0: Array, previous: Dynamics, penalties: Penalties) -> tuple[Dynamics, Array]:
    """A and B by the lasso under the previous Q, which is kept. Also returns the covariance of their innovations."""
    d, n_inputs = previous.B.shape
    start, steps = np.hstack([previous.A, previous.B]), int(np.clip(LASSO_WORK / d**3, 50, 2000))
    precision = None if previous.Q is None else inverse_and_logdet(previous.Q)[0]
    W = solve_lasso(sums.gram, sums.cross, penalties.weights(d, n_inputs), start, 1e-5, steps, precision)
    return Dynamics(W[:, :d], pi0, W[:, d:], previous.Q), sums.innovations(W)


def update_dynamics(posterior: Posterior, timeline: Timeline, previous: Dynamics, penalties: Penalties) -> Dynamics:
    """A, B and pi0, then Q.

    The best Q with a unit diagonal would invent correlations to make up for a network whose scale is off, as a scan's
    may be on shared maps. So Q is the innovations' own correlation, taken where it fits them better than the last.
    """
    sums = transitions(posterior, timeline)
    new, innovations = sparse_dynamics(sums, posterior.means[timeline.starts].mean(axis=0), previous, penalties)
    if previous.Q is None:
        return new
    candidates = previous.Q, correlation(innovations, sums.count)
    return replace(new, Q=min(candidates, key=lambda Q: _misfit(Q, innovations)))


def fit_var(states: Array, timeline: Timeline) -> tuple[Dynamics, Array]:
    """Least squares on known states, over pairs of observed volumes. Also returns the residuals."""
    d = states.shape[1]
    Z, X = regressors(states, timeline, timeline.pairs), states[timeline.pairs]
    W = least_squares(Z.T @ Z, X.T @ Z)
    return Dynamics(W[:, :d], states[timeline.starts].mean(axis=0), W[:, d:]), X - Z @ W.T


def whitener(innovations: Array, states: Array) -> Array:
    """The symmetric M for which the states x M have unit innovations, given the covariances of both."""
    factor = np.linalg.cholesky(states)
    inverse = np.linalg.inv(factor)
    shares, axes = np.linalg.eigh(inverse @ innovations @ inverse.T)
    root = factor @ axes * np.sqrt(np.maximum(shares, LEAST_INNOVATION))
    values, vectors = np.linalg.eigh(root @ root.T)
    return vectors / np.sqrt(values) @ vectors.T


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())
