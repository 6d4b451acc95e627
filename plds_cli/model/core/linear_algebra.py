"""Small steps on the columns of a matrix, which several estimators share."""

import numpy as np

from plds_cli.model.core.records import Array


def unit_columns(columns: Array) -> Array:
    """Return the columns scaled to unit norm. A column of zeros stays so."""
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def orthonormal(columns: Array, least: float = 1e-6) -> Array:
    """Return an orthonormal basis of `columns`, without the directions whose singular value is `least` or less."""
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > least]


def fisher_z(centred: Array, most: float) -> Array:
    """Return (d, d), Fisher's z of the columns' correlations, clipped at ±`most`. A column of zeros gives NaN."""
    norms = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(norms > 0, norms, np.nan)
    r = np.clip(unit.T @ unit, -most, most)
    return np.log((1 + r) / (1 - r)) / 2  # faster than arctanh


def gaussian_correlation(mm: Array, fwhm: Array | float) -> Array:
    """Return the correlation, at these distances, of white noise that was smoothed by a Gaussian."""
    return np.asarray(np.exp2(-2 * np.square(mm / fwhm)))
