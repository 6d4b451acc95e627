"""Covariance matrices as vectors, in the tangent space at their mean (Varoquaux et al. 2010)."""

from collections.abc import Callable

import numpy as np

from plds_cli.model.core.records import Array


def matrix_function(matrices: Array, function: Callable[[Array], Array], least: float = -np.inf) -> Array:
    """Return `function` of symmetric `matrices`, (..., d, d), whose eigenvalues are first raised to `least`."""
    values, axes = np.linalg.eigh(matrices)
    return axes * function(np.maximum(values, least))[..., None, :] @ axes.mT


def inverse_root(matrices: Array, least: float) -> Array:
    """Return the symmetric W for which W S W is the identity."""
    return matrix_function(matrices, lambda values: values**-0.5, least)
