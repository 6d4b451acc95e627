"""A weight for each person, from how noisy they are over all edges, as limma's array weights (Ritchie et al. 2006).

The values must be nearly independent, as tangent coordinates and direct edges are. A person's variance over plain
correlations follows their overall level, and so follows the outcome.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.population.linear_model import LinearModel, sums_by
from plds_cli.threads import blocks, map_ahead

# A noisy person spills into the residuals of the others at their site, until they are weighed down. This settles it.
STEPS = 3
# People count as equally noisy unless they differ by more than chance does in this share of studies.
EQUAL_LEVEL = 0.01
BLOCK_VALUES = 2**19


class Standardised:
    """The columns of `values` that vary, standardised, with 0 in the gaps. They are made a block at a time.

    A row with gaps is scaled up for them, or it would seem less noisy than it is.
    """

    def __init__(self, values: Array) -> None:
        self._values, self._dtype = values, np.promote_types(values.dtype, np.float32)
        self._parts = list(blocks(values.shape[1], max(1, BLOCK_VALUES // len(values))))
        self._moments, present, self.count = list[tuple[Array, Array]](), np.zeros(len(values)), 0
        for part in self._parts:
            X = values[:, part].astype(self._dtype)
            known = np.isfinite(X)
            counts, X[~known] = np.maximum(known.sum(axis=0), 1), 0
            X -= (mean := (X.sum(axis=0) / counts).astype(X.dtype))
            X *= known
            sd = np.sqrt(np.einsum("nm,nm->m", X, X) / counts)
            self._moments.append((mean, (1 / np.where(sd > 0, sd, np.inf)).astype(X.dtype)))
            present, self.count = present + known[:, sd > 0].sum(axis=1), self.count + int(np.count_nonzero(sd))
        self._scale = np.sqrt(self.count / np.maximum(present, 1)).astype(self._dtype)[:, None]

    def __iter__(self) -> Iterator[Array]:
        for part, (mean, factor) in zip(self._parts, self._moments, strict=True):
            X = (self._values[:, part].astype(self._dtype) - mean) * factor * self._scale
            X[~np.isfinite(X)] = 0
            yield X

    def whole(self) -> Array:
        X = np.empty(self._values.shape, self._dtype)
        for part, block in zip(self._parts, self, strict=True):
            X[:, part] = block
        return X


def shrunk_log_variances(log_variances: Array, n_columns: float) -> Array:
    """Return their deviations from their mean, less the part that so few columns would give by chance."""
    from scipy.special import chdtri, polygamma

    deviations = log_variances - log_variances.mean()
    by_chance = polygamma(1, n_columns / 2) * chdtri(len(deviations) - 1, EQUAL_LEVEL)
    return deviations * max(1 - by_chance / max(deviations @ deviations, 1e-300), 0)


def _squared_residuals(model: LinearModel, X: Array) -> Array:
    return np.asarray(np.square(model.residuals(X)).sum(axis=1, dtype=float))


def weighted(model: LinearModel, values: Standardised) -> LinearModel:
    """Return the model with the weights (18) of these values. Their geometric mean is 1.

    They come from the residuals of the covariates alone, so the effect has no say in them.
    """
    count, n_columns = int(model.subjects.max()) + 1, values.count
    for _ in range(STEPS if n_columns else 0):
        squares = sum(map_ahead(partial(_squared_residuals, model), values)) / model.weights
        sums, dof = (sums_by(model.subjects, each, count) for each in (squares, 1 - model.leverage))
        known = (dof > 1e-6) & (sums > 0)  # the only person of a site has no residual
        log_variances = np.zeros(count)
        if known.sum() > 1:
            log_variances[known] = shrunk_log_variances(np.log(sums[known] / dof[known]), n_columns)
        model = replace(model, weights=np.exp(-log_variances)[model.subjects])
    return model
