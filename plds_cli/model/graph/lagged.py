"""Lagged edges: does the source's previous volume help to predict the target? This is Granger's (1969) question."""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.controls import Controls
from plds_cli.model.graph.estimates import Estimate, Lagged, dof_or_nan
from plds_cli.model.graph.lags import LagMatrix
from plds_cli.model.graph.regression import membership, regress, selection_z


def _coefficients(scan: LagMatrix, controls: Array) -> tuple[Estimate, Array]:
    """Return the coefficient (1) of each node's previous volume, and the residuals (T, d) of the controls."""
    found = regress(scan.gram, np.arange(scan.d), controls, slice(scan.d, 2 * scan.d))
    residuals = scan.residuals(controls, found.of_controls)
    # Each regressor takes one whole degree of freedom from the residuals, however few their bandwidth leaves them.
    profile = scan.bartlett.profile(residuals)
    n_effective = scan.own_effective_n(profile)[:, None]
    dof = dof_or_nan(np.floor(n_effective) - found.n_controls - 1)
    # A control that was picked as the best of many takes more of the residual variance than one that was not.
    own_lags = scan.columns.shape[1] // scan.d - 1
    search = (selection_z(scan.d) ** 2 - 1) * np.maximum(found.n_controls - own_lags, 0)
    dof_share = dof / (n_effective + search)
    error = found.scale / np.sqrt(scan.effective_n(profile, scan.profile) * dof_share)
    value = np.where(scan.n_free > found.n_controls + 1, found.coefficient, np.nan)
    return Estimate(value, error, dof), residuals


def estimate_lagged(scan: LagMatrix, controls: Controls) -> tuple[Lagged, Array]:
    """Return the estimates (4) and (5), and the innovations (T, d): what each node's chosen past leaves of it."""
    coefficient, innovations = _coefficients(scan, controls.past)
    # The neighbours' present and previous volumes together hold what is new in them.
    previous = np.where(controls.neighbours >= 0, controls.neighbours + scan.d, -1)
    previous[(previous[:, :, None] == controls.past[:, None, :]).any(axis=2)] = -1
    conditioned, _ = _coefficients(scan, np.hstack([controls.past, controls.neighbours, previous]))

    # A neighbour's present would stand in for its own past, so it is no check on that neighbour's edge.
    is_neighbour = membership(controls.neighbours, scan.d)
    check = Estimate(*(np.where(is_neighbour, *pair) for pair in zip(coefficient, conditioned, strict=True)))
    return Lagged(coefficient, check), innovations
