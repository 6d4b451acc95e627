"""How far each loading stands from zero."""

import numpy as np

from plds_cli.model.core.emission import LEAST_NOISE, noise_variances, project
from plds_cli.model.core.records import Array, Data, Emission, Posterior, Timeline
from plds_cli.model.core.residuals import degrees_of_freedom, lag_one, residuals_of

SAMPLE = 1000


def loading_variances(
    emission: Emission, posterior: Posterior, timeline: Timeline, autocorrelation: Array, cleaned: int
) -> Array:
    """(p, d) squared standard errors of C, as in a regression on the states with AR(1) noise (Bartlett 1935)."""
    inverse = np.linalg.inv(posterior.second_moment(timeline))
    unbiased = emission.R * timeline.n_observed / degrees_of_freedom(timeline, len(inverse), cleaned)
    shared = np.outer(
        autocorrelation.astype(np.float32), lag_one(posterior.means @ inverse, timeline).astype(np.float32)
    )
    variances = (
        (1 + shared) / (1 - shared) * np.outer(unbiased / unbiased.mean(), inverse.diagonal()).astype(np.float32)
    )
    return variances * np.float64(unbiased.mean())


def typical_variances(data: Data, emission: Emission, posterior: Posterior) -> Array:
    """`loading_variances` with one autocorrelation for all voxels, which a sample of them gives at little cost."""
    some = np.argsort(emission.R, kind="stable")[:: 1 + len(emission.R) // SAMPLE]
    left = residuals_of(Data(data.Y[:, some], data.timeline), emission.C[some], posterior.means)
    return loading_variances(emission, posterior, data.timeline, left.autocorrelation.mean(keepdims=True), 1)


def free_emission(data: Data, posterior: Posterior) -> Emission:
    """The plain regression of every voxel on the states. z is judged on this where the maps were given or shrunk."""
    B, S = project(data, posterior.means), posterior.second_moment(data.timeline)
    C = B @ np.linalg.inv(S).astype(B.dtype)
    return Emission(C, noise_variances(data, C, B, S, LEAST_NOISE * data.sum_squares / data.timeline.n_observed))
