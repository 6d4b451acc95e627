"""The conjugate model inside every state, on whitened series:

    Sigma ~ IW(scale (d + 2) I, d + 2)      W | Sigma ~ MN(0, Sigma, I)      x_t ~ N(W z_t, Sigma / w_t)

z_t holds the m lagged values (none for the covariance model) and 1 / w_t is the volume's noise scale. One Cholesky
factor of the scatter of (z, x) holds a state's whole posterior.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

from plds_cli.errors import PldsError
from plds_cli.model.core.records import Array, Timeline

RIDGES = 2.0 ** np.arange(-8, 17)
NEGLIGIBLE = 1e-8  # a volume with less weight in a state is left out of its sums, which saves most of the work


@dataclass(frozen=True)
class Regression:
    rows: Array  # (T, m + d) z_t then x_t; zero where not usable
    m: int
    usable: Array  # (T,) the volume and its lags were all observed, in one run
    first: Array  # (T,) a run starts here

    @cached_property
    def d(self) -> int:
        return self.rows.shape[1] - self.m

    @property
    def dof(self) -> int:
        return self.d + 2

    def take(self, kept: Array | slice) -> "Regression":
        return Regression(self.rows[kept], self.m, self.usable[kept], self.first[kept])

    def stretches(self, kept: Array) -> "Regression":
        """Return the rows where `kept` is true, with each unbroken stretch of them as a run."""
        return replace(self, first=self.first | ~np.roll(kept, 1)).take(kept)

    def without_lags(self) -> "Regression":
        return replace(self, rows=np.ascontiguousarray(self.rows[:, self.m :]), m=0)

    def prior(self, scale: float) -> Array:
        """Return the diagonal that the prior adds to the scatter."""
        return np.r_[np.ones(self.m), np.full(self.d, scale * self.dof)]

    def scatter(self, weights: Array) -> Array:
        """Return the weighted sum of the rows' outer products."""
        held = weights > NEGLIGIBLE
        rows = self.rows.compress(held, axis=0)
        rows *= np.sqrt(weights[held, None])
        return (rows.T @ rows).astype(np.float64, copy=False)

    def factor(self, weights: Array, scale: float) -> Array:
        """Return the Cholesky factor of the posterior scatter of a state that holds each volume with this weight."""
        return np.linalg.cholesky(self.scatter(weights) + np.diag(self.prior(scale)))

    def mode(self, scatter: Array, count: float, scale: float = 1.0) -> Array:
        """Return the most probable `emission` of a state that holds `count` volumes with this `scatter`."""
        inverse = dtrtri(np.linalg.cholesky(scatter + np.diag(self.prior(scale))), lower=True)[0]
        return np.sqrt(self.dof + count + self.d + self.m + 1) * inverse[self.m :]

    def log_prior(self, emissions: Array) -> float:
        """Return the log-density of the states' parameters under the prior with scale 1, up to a constant."""
        logdets = np.linalg.slogdet(emissions[:, :, self.m :])[1]
        return float((self.dof + self.d + self.m + 1) * logdets.sum() - (emissions**2 @ self.prior(1.0)).sum() / 2)

    def log_marginal(self, members: Array, w: Array, scale: float) -> float:
        """Return log p(x of the `members`), with W and Sigma integrated out."""
        members, d, m = members & self.usable, self.d, self.m
        n, logs, prior = (
            int(members.sum()),
            np.log(self.factor(members * w, scale).diagonal()),
            np.log(self.prior(scale)) / 2,
        )
        halves = (self.dof - np.arange(d)) / 2
        value = (gammaln(halves + n / 2) - gammaln(halves)).sum() + d / 2 * (
            np.log(w[members]).sum() - n * np.log(np.pi)
        )
        return float(
            value + d * (prior[:m] - logs[:m]).sum() + self.dof * prior[m:].sum() - (self.dof + n) * logs[m:].sum()
        )

    def emission(self, weights: Array, count: float, scale: float, rng: np.random.Generator | None = None) -> Array:
        """Return (d, m + d), the map E from a row to its white residual: a posterior draw, or without `rng` the mode.

        E = P (-W, I), with P'P the inverse of Sigma. A draw takes P from Bartlett's decomposition.
        """
        if rng is None:
            return self.mode(self.scatter(weights), count, scale)
        inverse, d, m = dtrtri(self.factor(weights, scale), lower=True)[0], self.d, self.m
        mixing = rng.standard_normal((d, m + d))
        mixing[:, m:] = np.triu(mixing[:, m:], 1) + np.diag(np.sqrt(rng.chisquare(self.dof + count - np.arange(d))))
        return mixing @ inverse

    def energies(self, emissions: Array) -> Array:
        """Return (T, K), the squared length of each white residual."""
        maps = emissions.reshape(-1, self.rows.shape[1]).astype(self.rows.dtype, copy=False)
        residuals = (self.rows @ maps.T).reshape(len(self.rows), -1, self.d)
        return np.einsum("tkd,tkd->tk", residuals, residuals)

    def log_densities(self, emissions: Array, tails: float = np.inf, w: Array | None = None) -> Array:
        """Return (T, K), the log-density of each volume in each state, and 0 where it is not usable.

        The noise scale is integrated out, or up to a constant is fixed at `w`.
        """
        energies, logdet = self.energies(emissions), np.linalg.slogdet(emissions[:, :, self.m :])[1]
        values = log_student(energies if w is None else energies * w[:, None], self.d, tails)
        return (values + logdet) * self.usable[:, None]


def log_student(energies: Array, d: int, tails: float) -> Array:
    """Return the log-density of a white residual, when w ~ Gamma(tails / 2, rate tails / 2).

    A loud volume then counts for less. Spikes of ten times the usual size can still get states of their own.
    """
    if tails == np.inf:
        return -0.5 * (d * np.log(2 * np.pi) + energies)
    constant = gammaln((tails + d) / 2) - gammaln(tails / 2) - d / 2 * np.log(tails * np.pi)
    return constant - (tails + d) / 2 * np.log1p(energies / tails)


@dataclass(frozen=True)
class Whitening:
    """The map that takes out the one VAR of all volumes, so that the states' prior is centred on it and has no unit."""

    matrix: Array  # from a raw row to a whitened one
    m: int

    @property
    def logdet(self) -> float:
        """The log Jacobian, to add to the log-density of a whitened volume."""
        return float(np.linalg.slogdet(self.matrix[self.m :, self.m :])[1])

    def apply(self, raw: Regression) -> Regression:
        return replace(raw, rows=raw.rows @ self.matrix.T)

    def parameters(self, emission: Array) -> tuple[Array, Array]:
        """Return W and Sigma in the units of the series."""
        raw = emission @ self.matrix
        root = np.linalg.inv(raw[:, self.m :])
        return -root @ raw[:, : self.m], root @ root.T


def lagged(series: Array, timeline: Timeline, order: int) -> Regression:
    volumes = np.arange(len(series))
    usable, first = np.isin(volumes, timeline.with_lags(order)), np.isin(volumes, timeline.starts)
    rows = np.hstack([np.roll(series, lag, axis=0) for lag in (*range(1, order + 1), 0)])
    return Regression(rows * usable[:, None], order * series.shape[1], usable, first)


def shrunken_var(Z: Array, X: Array) -> Array:
    """Return a VAR's weights, by a ridge towards each series' own AR(1) whose strength has the highest evidence."""
    (n, d), ar1, sd = X.shape, np.zeros((X.shape[1], Z.shape[1])), np.sqrt(np.square(Z).mean(axis=0))
    np.fill_diagonal(ar1, (X * Z[:, :d]).sum(axis=0) / np.square(Z[:, :d]).sum(axis=0))
    left, unit = X - Z @ ar1.T, Z / sd
    gram, cross, total = unit.T @ unit, left.T @ unit, left.T @ left + np.diag(np.square(left).mean(axis=0))

    values, axes = np.linalg.eigh(gram)
    values, along = values.clip(0), cross @ axes
    weights = along / (values + RIDGES[:, None, None])  # for every ridge, along the axes
    costs = d * np.log1p(values / RIDGES[:, None]).sum(axis=1)
    costs += (n + d + 2) * np.linalg.slogdet(total - weights @ along.T)[1]
    return ar1 + weights[costs.argmin()] @ axes.T / sd


def whitening(raw: Regression) -> Whitening:
    m, d, rows = raw.m, raw.d, raw.rows[raw.usable]
    if len(rows) < m + 2 * d + 2:
        raise PldsError(
            f"{len(rows)} usable volumes are too few for {d} series: it takes {m + 2 * d + 2}. "
            "Use fewer series, a lower --order, a smaller --holdout or more runs."
        )
    Z, X, matrix = rows[:, :m], rows[:, m:], np.zeros((m + d, m + d))
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(X.T)))[0] < 1e-9:
        raise PldsError("Some series are copies or sums of others, so a state has no covariance. Leave those out.")
    W = shrunken_var(Z, X) if m else np.zeros((d, 0))

    def whiten(values: Array) -> Array:
        second = values.T @ values / len(values)
        return np.linalg.inv(np.linalg.cholesky(second + 1e-9 * np.diag(second.diagonal())))

    matrix[:m, :m], matrix[m:] = whiten(Z), whiten(X - Z @ W.T) @ np.hstack([-W, np.eye(d)])
    return Whitening(matrix, m)
