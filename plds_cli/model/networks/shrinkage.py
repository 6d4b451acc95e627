"""Mute the loadings that their surroundings show to be noise."""

import numpy as np

from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.oblique import BLUR_MM
from plds_cli.model.core.records import Array, Data, Emission, Posterior
from plds_cli.model.core.residuals import degrees_of_freedom, lag_one, residuals_of
from plds_cli.threads import for_blocks

# A map of nothing but noise must still have a direction, or its time course would be undefined.
LEAST_KEPT = 0.1
SAMPLE = 1000


def _variances(data: Data, emission: Emission, posterior: Posterior) -> Array:
    """Rough squared standard errors of C over R, under AR(1) noise whose coefficient a sample of the voxels gives."""
    some, timeline = np.argsort(emission.R)[:: 1 + len(emission.R) // SAMPLE], data.timeline
    left = residuals_of(Data(data.Y[:, some], timeline), emission.C[some], posterior.means)
    inverse = np.linalg.inv(posterior.second_moment(timeline))
    shared = left.autocorrelation.mean() * lag_one(posterior.means @ inverse, timeline)
    unbiased = timeline.n_observed / degrees_of_freedom(timeline, len(inverse), 1)
    return unbiased * inverse.diagonal() * (1 + shared) / (1 - shared)


def shrink(data: Data, emission: Emission, posterior: Posterior, lattice: Lattice) -> None:
    """Put each loading at its posterior mean, with its prior variance estimated from its neighbourhood (Lee 1980).

    Nothing is blurred: a loading only moves towards zero. R takes up what the maps let go.
    """
    C, R, timeline = emission.C, emission.R, data.timeline
    energy = np.square(C)
    energy /= R[:, None].astype(C.dtype)
    energy /= _variances(data, emission, posterior).astype(C.dtype)
    lattice.blur(energy, BLUR_MM)
    moments = (posterior.second_moment(timeline) / timeline.n_observed).astype(C.dtype)

    def visit(block: slice) -> None:
        lost = C[block] / np.maximum(energy[block], 1 / (1 - LEAST_KEPT))
        C[block] -= lost
        R[block] += np.einsum("pd,pd->p", lost @ moments, lost)

    for_blocks(visit, len(C), C.size * (10 + len(moments)))
