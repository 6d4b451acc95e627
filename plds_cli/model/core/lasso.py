"""The lasso on second moments, by FISTA (Beck and Teboulle 2009) with adaptive restart (O'Donoghue and Candès 2015)."""

import numpy as np

from plds_cli.model.core.records import Array

# Often enough to stop in time, and seldom enough that the check's extra product costs little.
CHECK_EVERY = 5


def optimality_gap(W: Array, gradient: Array, weights: Array) -> float:
    """The largest violation of the subgradient conditions."""
    gaps = np.where(W == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(W)))
    return float(gaps.max(initial=0.0))


def solve_lasso(
    gram: Array,
    cross: Array,
    weights: Array,
    start: Array,
    tol: float = 1e-6,
    max_iter: int = 2000,
    precision: Array | None = None,
) -> Array:
    """Minimise tr(P W gram W') / 2 - tr(P W cross') + sum(weights * |W|), never returning a worse W than `start`.

    P is the `precision` of the residuals, by default I. The regressors are first scaled to one variance, which takes
    far fewer steps. Stops when the optimality conditions hold to `tol` times the typical diagonal entry of `gram`.
    Several problems can be stacked along a first axis.
    """
    if not weights.any():
        return least_squares(gram, cross)
    diagonal = gram.diagonal(axis1=-2, axis2=-1)[..., None, :]
    typical = np.median(diagonal[..., : cross.shape[-2]])  # of the states, as known inputs may be in any unit
    sd = np.sqrt(np.maximum(diagonal / typical, 1e-200))
    gram, cross, weights, start = gram / sd / sd.mT, cross / sd, weights / sd, start * sd
    step = 1 / np.linalg.eigvalsh(gram).max() / (1 if precision is None else np.linalg.eigvalsh(precision)[-1])
    curvature, threshold, enough = step * gram, step * weights, step * tol * typical
    pull, lower = step * (cross if precision is None else precision @ cross), -threshold

    def slope(W: Array) -> Array:
        """The gradient, times the step."""
        result = (W if precision is None else precision @ W) @ curvature
        result -= pull
        return result

    def objective(W: Array) -> float:
        return float(np.vdot(W, slope(W) - pull) / 2 + np.vdot(threshold, np.abs(W)))

    W = ahead = start
    momentum = 1.0
    for iteration in range(max_iter):
        if iteration % CHECK_EVERY == 0 and optimality_gap(W, slope(W), threshold) <= enough:
            break
        new = ahead - slope(ahead)
        new -= np.minimum(np.maximum(new, lower), threshold)
        change = new - W
        if np.vdot(ahead, change) > np.vdot(new, change):
            momentum = 1.0
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        W, ahead, momentum = new, new + (momentum - 1) / following * change, following
    return (W if objective(W) <= objective(start) else start) / sd


def least_squares(gram: Array, cross: Array) -> Array:
    """W = cross gram^-1. A ridge at the level of rounding keeps collinear regressors finite."""
    return np.linalg.solve(gram + np.eye(gram.shape[-1]) * (1e-12 * gram + 1e-300), cross.mT).mT
