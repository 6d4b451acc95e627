"""Lagged edges: does the source's previous volume help to predict the target? This is Granger's (1969) question."""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.controls import Controls
from plds_cli.model.graph.estimates import Estimate, Lagged, dof_or_nan
from plds_cli.model.graph.lags import LagMatrix
from plds_cli.model.graph.regression import Regressions, membership, regress, selection_z


def _on_the_past(scan: LagMatrix, controls: Array) -> Regressions:
    return regress(scan.gram, np.arange(scan.d), controls, slice(scan.d, 2 * scan.d))


def _estimable(scan: LagMatrix, regressions: Regressions) -> Array:
    return np.where(scan.n_free > regressions.n_controls + 1, regressions.coefficient, np.nan)


def _coefficients(scan: LagMatrix, regressions: Regressions, residuals: Array | None) -> Estimate:
    """Return the coefficient (1) of each node's previous volume, and given the `residuals`, its error."""
    if residuals is None:
        return Estimate(_estimable(scan, regressions))
    # Each regressor takes one whole degree of freedom from the residuals, however few their bandwidth leaves them.
    profile = scan.bartlett.profile(residuals)
    n_effective = scan.own_effective_n(profile)[:, None]
    dof = dof_or_nan(np.floor(n_effective) - regressions.n_controls - 1)
    # A control that was picked as the best of many takes more of the residual variance than one that was not.
    search = (selection_z(scan.d) ** 2 - 1) * np.maximum(regressions.n_controls - scan.lags, 0)
    dof_share = dof / (n_effective + search)
    error = regressions.scale / np.sqrt(scan.effective_n(profile, scan.profile) * dof_share)
    return Estimate(_estimable(scan, regressions), error, dof)


def estimate_lagged(
    scan: LagMatrix, controls: Controls, bias: Estimate | None, errors: bool = True
) -> tuple[Lagged, Array]:
    """Return (4) less its `bias`, (5), and the innovations (T, d): what each node's chosen past leaves of it."""
    regressions = _on_the_past(scan, controls.past)
    innovations = scan.residuals(controls.past, regressions.of_controls)
    coefficient = _coefficients(scan, regressions, innovations if errors else None)
    if bias:
        error = np.hypot(coefficient.error, bias.error) if errors else coefficient.error
        coefficient = Estimate(coefficient.value - bias.value, error, coefficient.dof)
    # The neighbours' present and previous volumes together hold what is new in them.
    previous = np.where(controls.neighbours >= 0, controls.neighbours + scan.d, -1)
    previous[(previous[:, :, None] == controls.past[:, None, :]).any(axis=2)] = -1
    wider = np.hstack([controls.past, controls.neighbours, previous])
    regressions = _on_the_past(scan, wider)
    conditioned = _coefficients(scan, regressions, scan.residuals(wider, regressions.of_controls) if errors else None)

    # A neighbour's present would stand in for its own past, so it is no check on that neighbour's edge.
    is_neighbour = membership(controls.neighbours, scan.d)
    check = Estimate(*(np.where(is_neighbour, *pair) for pair in zip(coefficient, conditioned, strict=True)))
    return Lagged(coefficient, check if errors else Estimate(check.value)), innovations
