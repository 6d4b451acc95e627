"""Mute the loadings that their surroundings show to be noise."""

import numpy as np

from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.oblique import BLUR_MM
from plds_cli.model.core.records import Array

# A map of nothing but noise must still have a direction, or its time course would be undefined.
LEAST_KEPT = 0.1


def shrunk(C: Array, variances: Array, lattice: Lattice) -> Array:
    """Each loading's posterior mean, with its prior variance estimated from its neighbourhood (Lee 1980).

    `variances` are the squared standard errors of C. Nothing is blurred: a loading only moves towards zero.
    """
    energy = lattice.blurred((np.square(C) / variances).astype(C.dtype), BLUR_MM)
    return C * np.maximum(1 - 1 / np.maximum(energy, 1), LEAST_KEPT)
