"""Cleaning that looks only backwards: the regression on drifts and confounds, updated one volume at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Drift:
    """A run's cleaning as known before volume `start`: raw = rows @ coefficients + scale * cleaned."""

    rows: Callable[[Array, int], Array]  # the regressors at some times, with the confounds held as at one volume
    coefficients: Array  # (k, p)
    uncertainty: Array  # (k, k) their covariance, over the variance of the cleaned data
    scale: Array  # (p,)
    start: int
    cycles_per_volume: float = 0.0  # a high-pass cut, met by letting the level wander

    def walk(self, raw: Array, observed: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield for each volume its cleaned values, and the coefficients and uncertainty once it has been seen."""
        coefficients, uncertainty = self.coefficients.copy(), self.uncertainty.copy()
        gain = 1 - np.exp(-2 * np.pi * self.cycles_per_volume)
        for t, volume in enumerate(raw):
            row = self.rows(np.array([t]), t)[0]
            error = volume - row @ coefficients if observed[t] else np.zeros(len(volume))
            if t >= self.start:
                uncertainty[0, 0] += gain**2 / (1 - gain)
            if t >= self.start and observed[t]:
                spread = uncertainty @ row
                total = 1 + row @ spread
                coefficients += np.outer(spread / total, error)
                uncertainty -= np.outer(spread, spread) / total
                error /= total
            yield error / self.scale, coefficients, uncertainty


def deviations(
    variances: tuple[Array, Array], held: tuple[Array, Array], rows: Array, uncertainty: Array
) -> tuple[Array, Array]:
    """Return the sd of the voxels and of the region at `rows`, allowing for the drift and confounds being unknown."""
    factor, n = 1 + np.einsum("tk,kl,tl->t", rows, uncertainty, rows), len(rows)
    return np.sqrt(variances[0][:n] * factor[:, None] + held[0][:n]), np.sqrt(variances[1][:n] * factor + held[1][:n])


@dataclass(frozen=True)
class HeldConfounds:
    """The error that a forecast makes by holding the confounds where they were, from how far they moved in training."""

    series: Array  # (T, c)
    loadings: Array  # (c, p) in cleaned units

    def variances(self, steps: int, region: Array) -> tuple[Array, Array]:
        """Return the variance that this adds to each voxel (steps, p), and to the weighted sum `region` (steps,)."""
        loadings = np.column_stack([self.loadings, self.loadings @ region])
        lags, by_lag = np.minimum(np.arange(1, steps + 1), len(self.series) // 2), []
        for lag in range(1, lags[-1] + 1):
            moved = self.series[lag:] - self.series[:-lag]
            by_lag.append(np.einsum("cp,cp->p", moved.T @ moved / len(moved) @ loadings, loadings))
        variances = np.array(by_lag)[lags - 1]
        return variances[:, :-1], variances[:, -1]
