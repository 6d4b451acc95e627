"""The lasso on second moments, by FISTA (Beck and Teboulle 2009) with adaptive restart (O'Donoghue and Candès 2015)."""

import numpy as np

from plds_cli.model.records import Array

# Often enough to stop in time, and seldom enough that the check's extra product costs little.
CHECK_EVERY = 5


def lasso_objective(W: Array, gram: Array, cross: Array, weights: Array) -> float:
    return float(np.vdot(W, 0.5 * W @ gram - cross) + np.vdot(weights, np.abs(W)))


def optimality_gap(W: Array, gradient: Array, weights: Array) -> float:
    """The largest violation of the subgradient conditions."""
    gaps = np.where(W == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(W)))
    return float(gaps.max(initial=0.0))


def solve_lasso(
    gram: Array, cross: Array, weights: Array, start: Array, tol: float = 1e-6, max_iter: int = 2000
) -> Array:
    """Minimise tr(W gram W') / 2 - tr(W cross') + sum(weights * |W|), never returning a worse W than `start`.

    Stops when the optimality conditions hold to `tol` times the typical diagonal entry of `gram`.
    """
    if not weights.any():
        return least_squares(gram, cross)
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    enough = tol * np.median(gram.diagonal())
    contraction, pull, threshold = np.eye(len(gram)) - step * gram, step * cross, step * weights
    lower = -threshold
    W = ahead = start
    momentum = 1.0
    for iteration in range(max_iter):
        if iteration % CHECK_EVERY == 0 and optimality_gap(W, W @ gram - cross, weights) <= enough:
            break
        new = ahead @ contraction
        new += pull
        new -= np.minimum(np.maximum(new, lower), threshold)
        change = new - W
        if np.vdot(ahead, change) > np.vdot(new, change):
            momentum = 1.0
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        W, ahead, momentum = new, new + (momentum - 1) / following * change, following
    better = lasso_objective(W, gram, cross, weights) <= lasso_objective(start, gram, cross, weights)
    return W if better else start


def least_squares(gram: Array, cross: Array) -> Array:
    """W = cross gram^-1. A ridge at the level of rounding keeps collinear regressors finite."""
    return np.linalg.solve(gram + np.diag(1e-12 * gram.diagonal() + 1e-300), cross.T).T
