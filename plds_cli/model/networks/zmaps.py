"""How far each loading stands from zero."""

import numpy as np

from plds_cli.model.core.records import Array, Emission, Posterior, Timeline
from plds_cli.model.core.residuals import degrees_of_freedom, lag_one


def loading_variances(
    emission: Emission, posterior: Posterior, timeline: Timeline, autocorrelation: Array, cleaned: int
) -> Array:
    """(p, d) squared standard errors of C, as in a regression on the states with AR(1) noise (Bartlett 1935)."""
    inverse = np.linalg.inv(posterior.second_moment(timeline))
    unbiased = emission.R * timeline.n_observed / degrees_of_freedom(timeline, len(inverse), cleaned)
    shared = np.outer(
        autocorrelation.astype(np.float32), lag_one(posterior.means @ inverse, timeline).astype(np.float32)
    )
    variances = (1 + shared) / (1 - shared)
    variances *= np.outer(unbiased / unbiased.mean(), inverse.diagonal())
    return variances * np.float64(unbiased.mean())
