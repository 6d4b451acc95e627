"""Same-volume edges: do two nodes move together, beyond what their neighbours and the past explain?"""

import numpy as np

from plds_cli.model.core.linear_algebra import fisher_z
from plds_cli.model.core.records import Array
from plds_cli.model.graph.controls import Controls
from plds_cli.model.graph.estimates import Estimate, SameVolume, dof_or_nan
from plds_cli.model.graph.lags import LagMatrix
from plds_cli.model.graph.regression import COLLINEAR, membership, regress

# The variance of a node's noise over that of its own signal, as far as the test allows for it: a quarter is noise.
NOISE_TO_SIGNAL = 1 / 3


def _symmetric(scan: LagMatrix, z: Array, residuals: Array | None, n_controls: Array) -> Estimate:
    """Return the mean of [j, i] and [i, j], and given the `residuals`, the standard error of Fisher's z."""
    n_controls = (n_controls + n_controls.T) / 2
    value = np.where(scan.n_free > n_controls + 3, (z + z.T) / 2, np.nan)
    np.fill_diagonal(value, 0)
    if residuals is None:
        return Estimate(value)
    profile = scan.bartlett.profile(residuals)
    return Estimate(value, dof_or_nan(scan.effective_n(profile, profile) - n_controls - 3) ** -0.5)


def _partial_correlation(scan: LagMatrix, neighbours: Array, errors: bool) -> Estimate:
    """Return (6), by neighbourhood selection (Meinshausen and Bühlmann 2006) from either end."""
    regressions = regress(scan.gram, np.arange(scan.d), neighbours, slice(0, scan.d))
    residuals = scan.residuals(neighbours, regressions.of_controls) if errors else None
    return _symmetric(scan, regressions.fisher_z, residuals, regressions.n_controls)


def _less_go_betweens(partial: Estimate, neighbours: Array) -> Estimate:
    """Return (7). A go-between that is measured with noise leaves part of the path through it, which looks direct."""
    steps = np.where(membership(neighbours, len(neighbours)), np.nan_to_num(np.tanh(partial.value)), 0)
    return partial._replace(value=partial.value - NOISE_TO_SIGNAL * steps @ steps.T)


def _innovation_correlation(scan: LagMatrix, innovations: Array, past: Array, errors: bool) -> Estimate:
    """Return (8). It is zero for a pair that only a lag joins, and for two causes of one node."""
    z, n_controls = fisher_z(innovations, 1 - COLLINEAR), (past >= 0).sum(axis=1, keepdims=True)
    return _symmetric(scan, z, innovations if errors else None, n_controls)


def estimate_instant(scan: LagMatrix, controls: Controls, innovations: Array, errors: bool = True) -> SameVolume:
    """Return the estimates (6) to (8). `innovations` are those of `estimate_lagged`."""
    partial = _partial_correlation(scan, controls.neighbours, errors)
    return SameVolume(
        partial,
        _less_go_betweens(partial, controls.neighbours),
        _innovation_correlation(scan, innovations, controls.past, errors),
    )
