"""A weight for each person, from how noisy they are over all edges, as limma's array weights (Ritchie et al. 2006).

The values must be nearly independent, as tangent coordinates and direct edges are. A person's variance over plain
correlations follows their overall level, and so follows the outcome.
"""

from dataclasses import replace

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.population.linear_model import LinearModel, sums_by
from plds_cli.threads import blocks, threaded_blas

# A noisy person spills into the residuals of the others at their site, until they are weighed down. This settles it.
STEPS = 3
# People count as equally noisy unless they differ by more than chance does in this share of studies.
EQUAL_LEVEL = 0.01
BLOCK_VALUES = 2**24


def standardised_gram(values: Array) -> tuple[Array, int]:
    """Return X X' and the width of X: the columns of `values` that vary, standardised, with 0 in the gaps.

    A row with gaps is scaled up for them, or it would seem less noisy than it is.
    """
    gram, count, present = np.zeros((len(values), len(values))), 0, np.zeros(len(values))
    for part in blocks(values.shape[1], max(1, BLOCK_VALUES // len(values))):
        X = values[:, part].astype(np.promote_types(values.dtype, np.float32))
        known = np.isfinite(X)
        counts, X[~known] = np.maximum(known.sum(axis=0), 1), 0
        X -= (X.sum(axis=0) / counts).astype(X.dtype)
        X *= known
        sd = np.sqrt(np.einsum("nm,nm->m", X, X) / counts)
        X /= np.where(sd > 0, sd, np.inf).astype(X.dtype)
        with threaded_blas(X.size * len(X)):
            gram, count = gram + X @ X.T, count + int(np.count_nonzero(sd))
        present += known[:, sd > 0].sum(axis=1)
    scale = np.sqrt(count / np.maximum(present, 1))
    return gram * np.outer(scale, scale), count


def shrunk_log_variances(log_variances: Array, n_columns: float) -> Array:
    """Return their deviations from their mean, less the part that so few columns would give by chance."""
    from scipy.special import chdtri, polygamma

    deviations = log_variances - log_variances.mean()
    by_chance = polygamma(1, n_columns / 2) * chdtri(len(deviations) - 1, EQUAL_LEVEL)
    return deviations * max(1 - by_chance / max(deviations @ deviations, 1e-300), 0)


def weighted(model: LinearModel, gram: Array, n_columns: int) -> LinearModel:
    """Return the model with the weights (18) of a `standardised_gram`. Their geometric mean is 1.

    They come from the residuals of the covariates alone, so the effect has no say in them.
    """
    count = int(model.subjects.max()) + 1
    for _ in range(STEPS if n_columns else 0):
        squares = model.residuals(model.residuals(gram).T).diagonal() / model.weights
        sums, dof = (sums_by(model.subjects, each, count) for each in (squares, 1 - model.leverage))
        known = (dof > 1e-6) & (sums > 0)  # the only person of a site has no residual
        log_variances = np.zeros(count)
        if known.sum() > 1:
            log_variances[known] = shrunk_log_variances(np.log(sums[known] / dof[known]), n_columns)
        model = replace(model, weights=np.exp(-log_variances)[model.subjects])
    return model
