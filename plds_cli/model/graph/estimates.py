"""What is estimated of each pair of nodes, before any test. Nothing here is clipped, so people can be averaged.

Every matrix is d × d, indexed [target, source] like A.
"""

from typing import NamedTuple

import numpy as np

from plds_cli.model.core.records import Array

# With fewer effective degrees of freedom than this, their own estimate is too rough for a standard error.
LEAST_DOF = 10
# The degrees of freedom of an estimate that is taken to be normal.
INFINITE_DOF = 1e9


class Estimate(NamedTuple):
    value: Array  # NaN where it cannot be computed
    error: Array = np.array(np.nan)  # its standard error; NaN where the data are too few for one, or none is wanted
    dof: Array | float = INFINITE_DOF  # of the t distribution of value / error

    @property
    def t(self) -> Array:
        return self.value / self.error


def dof_or_nan(dof: Array) -> Array:
    """Return `dof`, with NaN where it is too small for a test."""
    return np.where(dof >= LEAST_DOF, dof, np.nan)


class Lagged(NamedTuple):
    """The first field is the edge's weight. The edge must hold in the other too."""

    coefficient: Estimate  # (4)
    given_neighbours: Estimate  # (5)


class SameVolume(NamedTuple):
    """The first field is the edge's weight. The edge must hold in the others too. All are Fisher's z."""

    partial_correlation: Estimate  # (6)
    less_go_betweens: Estimate  # (7)
    innovation_correlation: Estimate  # (8)


class Timing(NamedTuple):
    """The two parts of the lag-one cross-correlation (10)."""

    asymmetry: Estimate  # changes sign when time is reversed
    symmetry: Estimate  # does not


class Skew(NamedTuple):
    asymmetry: Estimate  # (13) positive where the source seems to drive the target
    skewness: Estimate  # the sum of the two nodes'
    excess_kurtosis: Estimate  # of the pair, beyond what its skew brings


class Estimates(NamedTuple):
    """Of one scan, or pooled over a population."""

    lagged: Lagged
    instant: SameVolume
    timing: Timing
    skew: Skew
