"""What the data say about each x_t: Gaussian voxels, the same with maps for each regime, or counts.

`expected` is E log p(y_t | x_t, regime) as (T, K), or (T, 1) where all regimes agree. `slopes` is its gradient and
negative Hessian in x_t, averaged over regimes by `weights`. With covs None both are taken at the means.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, gammaln

from plds_cli.model.core.records import Array, Evidence

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
LARGEST_EXPONENT = 60.0


@dataclass(frozen=True)
class GaussianObservations:
    J: Array  # (K, fits, d, d); the fits of a group differ in their noise
    H: Array  # (K, T, d)
    source: Array  # (T,) the fit that each volume belongs to
    constant: Array  # (T,) the terms without x, averaged over the fit's volumes
    observed: Array

    @classmethod
    def of(cls, evidence: Sequence[Sequence[Evidence]], observed: Array) -> Self:
        """`evidence[k]` lists the fits under the maps of regime k."""
        J, H = (
            np.array([[e.J for e in fits] for fits in evidence]),
            np.array([np.vstack([e.H for e in fits]) for fits in evidence]),
        )
        source = np.repeat(np.arange(J.shape[1]), [len(e.H) for e in evidence[0]])
        constants = np.array([e.constant for e in evidence[0]]) / np.bincount(source, observed)
        return cls(J, H, source, constants[source], observed)

    def take(self, rows: Array) -> "GaussianObservations":
        return GaussianObservations(
            self.J, self.H[:, rows], self.source[rows], self.constant[rows], self.observed[rows]
        )

    def expected(self, means: Array, covs: Array | None) -> Array:
        second = means[:, :, None] * means[:, None, :] + (0 if covs is None else covs)
        values = np.einsum("ktd,td->tk", self.H, means) - 0.5 * np.einsum(
            "ktij,tij->tk", self.J[:, self.source], second
        )
        return (values + self.constant[:, None]) * self.observed[:, None]

    def slopes(self, means: Array, covs: Array | None, weights: Array) -> tuple[Array, Array]:
        weights = (weights if len(self.J) > 1 else 1.0) * self.observed[:, None]
        curvature = np.einsum("tk,ktij->tij", weights, self.J[:, self.source])
        return np.einsum("tk,ktd->td", weights, self.H) - np.einsum("tij,tj->ti", curvature, means), curvature


def _softplus(z: Array) -> Array:
    return np.logaddexp(0, z) + 1e-300


def mean_rate(link: str, mean: Array, variance: Array | None = None) -> Array:
    """E rate(z) for z ~ N(mean, variance): exact for exp, by Gauss-Hermite quadrature for softplus."""
    if link == "exp":
        return np.exp(np.minimum(mean if variance is None else mean + variance / 2, LARGEST_EXPONENT))
    return sum(weight * _softplus(z) for weight, z in _nodes(mean, variance))  # type: ignore[return-value]


def _nodes(mean: Array, variance: Array | None) -> list[tuple[float, Array]]:
    if variance is None:
        return [(1.0, mean)]
    sd = np.sqrt(np.maximum(variance, 0))
    return [(weight, mean + node * sd) for node, weight in zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True)]


def count_values(link: str, counts: Array, mean: Array, variance: Array | None) -> Array:
    """E[y log rate(z) - rate(z)]."""
    if link == "exp":
        return counts * mean - mean_rate(link, mean, variance) - 1e26 * np.maximum(mean - LARGEST_EXPONENT, 0)
    rates = [(weight, _softplus(z)) for weight, z in _nodes(mean, variance)]
    return sum(weight * (counts * np.log(rate) - rate) for weight, rate in rates)  # type: ignore[return-value]


def count_slopes(link: str, counts: Array, mean: Array, variance: Array | None) -> tuple[Array, Array]:
    """The mean first derivative of y log rate(z) - rate(z), and minus the mean second."""
    if link == "exp":
        rate = mean_rate(link, mean, variance)
        return counts - rate, rate
    first, second = np.zeros((2, *mean.shape))
    for weight, z in _nodes(mean, variance):
        slope = expit(z)
        ratio = slope / _softplus(z)
        first += weight * (counts * ratio - slope)
        second += weight * (slope * (1 - slope) + counts * ratio * np.maximum(ratio - 1 + slope, 0))
    return first, second


def outer_rows(C: Array) -> Array:
    """(n, d²) the outer product of each row with itself, flat."""
    return (C[:, :, None] * C[:, None, :]).reshape(len(C), -1)


def projected_variances(C: Array, covs: Array | None) -> Array | None:
    """(T, n) the variance of each entry of C x_t."""
    return None if covs is None else covs.reshape(len(covs), -1) @ outer_rows(C).T


@dataclass(frozen=True)
class Counts:
    """y_t ~ Poisson(rate(C x_t + shift_t))."""

    counts: Array  # (T, n)
    C: Array
    shift: Array  # (T, n) the offset and the covariates' part
    link: str
    observed: Array

    def take(self, rows: Array) -> Self:
        return replace(self, counts=self.counts[rows], shift=self.shift[rows], observed=self.observed[rows])

    def predictor(self, means: Array, covs: Array | None) -> tuple[Array, Array | None]:
        return means @ self.C.T + self.shift, projected_variances(self.C, covs)

    def expected(self, means: Array, covs: Array | None) -> Array:
        values = count_values(self.link, self.counts, *self.predictor(means, covs)) - gammaln(self.counts + 1)
        return values.sum(axis=1, keepdims=True) * self.observed[:, None]

    def slopes(self, means: Array, covs: Array | None, weights: Array | None = None) -> tuple[Array, Array]:
        first, second = count_slopes(self.link, self.counts, *self.predictor(means, covs))
        seen, d = self.observed[:, None], self.C.shape[1]
        return first * seen @ self.C, (second * seen @ outer_rows(self.C)).reshape(-1, d, d)


Observations = GaussianObservations | Counts
