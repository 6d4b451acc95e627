"""The linear model behind every test of a contrast: one effect, some covariates, and a weight for each row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from plds_cli.model.core.linear_algebra import orthonormal
from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import t_to_z

FEWEST_DOF = 2
COLLINEAR = 1e-8  # a singular value, of columns of about unit norm, that counts as zero


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """Return (count, ...), the sum of the rows of `values` that have each label."""
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    if len(set(labels.tolist())) == len(labels):
        sums[labels] = values
    else:
        order = np.argsort(labels, kind="stable")
        present, starts = np.unique(labels[order], return_index=True)
        sums[present] = np.add.reduceat(values[order], starts)
    return sums


@dataclass(frozen=True)
class LinearModel:
    """Weighted least squares (17). A row is a person, or within subjects, a person at one value of the effect."""

    effect: Array  # (n, k) one column, or one for each level but the reference
    covariates: Array  # (n, c)
    subjects: Array  # (n,) from 0. A subject with several rows is compared with itself, and has a mean of its own
    clusters: Array  # (n,) from 0. Rows of different clusters are independent: a cluster is a subject, or a family
    weights: Array  # (n,) one over the variance; the same in all the rows of a subject
    within: bool = False

    def among(self, rows: Array) -> Self:
        """Return the model of these rows alone. Subjects and clusters keep their numbers."""
        parts = ("effect", "covariates", "subjects", "clusters", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in parts})

    def centred(self, values: Array) -> Array:
        """Return `values`, (n, m), less the mean of each subject, or between subjects, of all."""
        if not self.within:
            return values - values.mean(axis=0)
        counts = np.bincount(self.subjects)
        return values - (sums_by(self.subjects, values, len(counts)) / np.maximum(counts, 1)[:, None])[self.subjects]

    def _whitened(self, values: Array) -> Array:
        return self.centred(values) * np.sqrt(self.weights).astype(values.dtype)[:, None]

    def _unit(self, columns: Array) -> Array:
        spread = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
        return self._whitened(columns) / np.where(spread > 1e-12 * np.linalg.norm(columns, axis=0), spread, np.inf)

    @cached_property
    def nuisance(self) -> Array:
        """Orthonormal columns for the covariates and, between subjects, the mean."""
        mean = np.sqrt(self.weights / len(self.weights))[:, None]
        return orthonormal(np.hstack([self._unit(self.covariates)] + [mean] * (not self.within)), COLLINEAR)

    @cached_property
    def contrast(self) -> Array:
        """Orthonormal columns for what the covariates leave of the effect."""
        unit = self._unit(self.effect)
        return orthonormal(unit - self.nuisance @ (self.nuisance.T @ unit), COLLINEAR)

    @cached_property
    def n_means(self) -> int:
        return len(np.unique(self.subjects)) if self.within else 0

    @property
    def dof(self) -> int:
        return len(self.subjects) - self.n_means - self.nuisance.shape[1] - self.contrast.shape[1]

    @property
    def testable(self) -> bool:
        enough = len(np.unique(self.clusters)) > FEWEST_DOF and self.dof >= FEWEST_DOF
        return enough and self.contrast.shape[1] == self.effect.shape[1]

    @cached_property
    def leverage(self) -> Array:
        """The share of each row's variance that the means and the covariates take."""
        of_mean = 1 / np.bincount(self.subjects)[self.subjects] if self.within else 0
        return np.square(self.nuisance).sum(axis=1) + of_mean

    def residuals(self, values: Array) -> Array:
        """Return what the covariates leave of the weighted `values`, (n, m), in their own precision."""
        whitened, nuisance = self._whitened(values), self.nuisance.astype(values.dtype)
        return whitened - nuisance @ (nuisance.T @ whitened)


class Coefficients(NamedTuple):
    """An entry for each column. With several levels, `weight` is the range of their means, and has no interval."""

    weight: Array
    half_width: Array  # of the 95% interval
    z: Array  # from t, or from F
    r_squared: Array  # partial; NaN where the covariates leave nothing to explain


def _design_effect(model: LinearModel, errors: Array, n_clusters: int) -> Array:
    """Return the cluster-robust variance of the effect (Liang and Zeger 1986), over that for independent rows."""
    count, robust = int(model.clusters.max()) + 1, np.zeros(errors.shape[1])
    for column in model.contrast.T:
        robust += np.square(sums_by(model.clusters, column[:, None] * errors, count)).mean(axis=0) * count
    # The errors are too small by the regressors that were fitted. The effect's own take whole clusters.
    k, taken = model.contrast.shape[1], model.nuisance.shape[1]
    robust *= n_clusters / (n_clusters - 1) * (model.dof + k + max(taken - 1, 0)) / (model.dof + k) / k
    return robust / np.maximum(np.square(errors).sum(axis=0) / model.dof, 1e-300)


def least_squares(model: LinearModel, residuals: Array, sum_squares: Array) -> Coefficients:
    """Return the effect on each column, from its `model.residuals` and its own `sum_squares`."""
    from scipy.special import fdtrc, ndtri, stdtrit

    effect, dof, k = model.residuals(model.effect), model.dof, model.effect.shape[1]
    total = np.einsum("nm,nm->m", residuals, residuals, dtype=np.float64)
    total[~(total > (100 * np.finfo(residuals.dtype).eps) ** 2 * sum_squares)] = np.nan
    explained = model.contrast.T.astype(residuals.dtype) @ residuals
    r_squared = np.minimum(np.square(explained).sum(axis=0) / total, 1 - 1e-12)
    weights = np.linalg.pinv(effect) @ model.contrast @ explained
    variance = total * (1 - r_squared) / dof
    if (n_clusters := len(np.unique(model.clusters))) < len(residuals):
        variance = variance * _design_effect(model, residuals - model.contrast @ explained, n_clusters)
        dof = min(dof, n_clusters - 1)
    F = total * r_squared / k / np.maximum(variance, 1e-12 * total)
    if k > 1:
        spread = np.maximum(weights.max(axis=0), 0) - np.minimum(weights.min(axis=0), 0)
        return Coefficients(spread, spread * np.nan, -ndtri(np.maximum(fdtrc(k, dof, F), 1e-300) / 2), r_squared)
    half_width = stdtrit(dof, 0.975) * np.sqrt(variance) / np.linalg.norm(effect)
    return Coefficients(weights[0], half_width, t_to_z(np.sign(weights[0]) * np.sqrt(F), dof), r_squared)


def fit_columns(model: LinearModel, values: Array) -> Coefficients:
    """Return the effect on each column of `values`, (n, m), which has no gaps."""
    return least_squares(model, model.residuals(values), np.square(values).sum(axis=0))
