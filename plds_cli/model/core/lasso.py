"""The lasso on second moments, by FISTA (Beck and Teboulle 2009) with adaptive restart (O'Donoghue and Candès 2015)."""

from collections.abc import Sequence

import numpy as np

from plds_cli.model.core.records import Array

# Often enough to stop in time, and seldom enough that the check's extra product costs little.
CHECK_EVERY = 5
# With more regressors than this, the steps are taken in single precision, if the tolerance is no finer than this.
SINGLE_FROM, SINGLE_TOL = 40, 1e-5


def optimality_gap(W: Array, gradient: Array, weights: Array) -> float:
    """The largest violation of the subgradient conditions."""
    gaps = np.abs(gradient + weights * np.sign(W)) - weights * (W == 0)
    return float(gaps.max(initial=0.0))


def _bent(W: Array, factors: Sequence[Array]) -> Array:
    """W times the last factor, and the first times that if there are two."""
    return (W if len(factors) == 1 else factors[0] @ W) @ factors[-1]


def _fista(enough: float, max_iter: int, start: Array, first_slope: Array, threshold: Array, *factors: Array) -> Array:
    """Return the result of FISTA with steps of 1.

    Only the change from `start` is multiplied, so only that suffers from rounding.
    """

    def slope(W: Array) -> Array:
        result = _bent(W - start, factors)
        result += first_slope
        return result

    W = ahead = start
    momentum, lower = 1.0, -threshold
    for iteration in range(max_iter):
        if (
            iteration % CHECK_EVERY == 0
            and optimality_gap(W, slope(W) if iteration else first_slope, threshold) <= enough
        ):
            break
        new = ahead - slope(ahead)
        new -= np.minimum(np.maximum(new, lower), threshold)
        change = new - W
        if np.vdot(ahead - new, change) > 0:
            momentum = 1.0
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        W, ahead, momentum = new, new + (momentum - 1) / following * change, following
    return W


class Lasso:
    """Minimise tr(P W gram W') / 2 - tr(P W cross') + sum(weights * |W|), for any weights.

    P is the `precision` of the residuals, by default I. The regressors are first scaled to one variance, which takes
    far fewer steps. Several problems can be stacked along a first axis.
    """

    def __init__(self, gram: Array, cross: Array, precision: Array | None = None) -> None:
        diagonal = gram.diagonal(axis1=-2, axis2=-1)[..., None, :]
        self.typical = np.median(diagonal[..., : cross.shape[-2]])  # of the states: known inputs may be in any unit
        self.sd = np.sqrt(np.maximum(diagonal / self.typical, 1e-200))
        gram, mixing = gram / self.sd / self.sd.mT, [] if precision is None else [precision]
        self.step = 1 / np.prod([np.linalg.eigvalsh(factor).max() for factor in (*mixing, gram)])
        self.factors = [*mixing, self.step * gram]
        self.pull = self.step * (cross if precision is None else precision @ cross) / self.sd

    def solve(self, weights: Array, start: Array, tol: float, max_iter: int) -> Array:
        """Return W once the optimality conditions hold to `tol` times the typical diagonal entry of `gram`.

        The result is never worse than `start`.
        """
        start, threshold = start * self.sd, self.step * weights / self.sd
        dtype = np.float32 if start.shape[-1] > SINGLE_FROM and tol >= SINGLE_TOL else np.float64
        slope = _bent(start, self.factors) - self.pull
        enough = max(float(self.step * tol * self.typical), float(np.finfo(dtype).eps))
        W = _fista(enough, max_iter, *(part.astype(dtype) for part in (start, slope, threshold, *self.factors)))
        change = (W := W.astype(np.float64)) - start
        rise = np.vdot(change, slope + _bent(change, self.factors) / 2) + np.vdot(threshold, np.abs(W) - np.abs(start))
        return (W if rise <= 0 else start) / self.sd


def solve_lasso(
    gram: Array, cross: Array, weights: Array, start: Array, tol: float, max_iter: int, precision: Array | None = None
) -> Array:
    """Return the solution of `Lasso` for one set of weights."""
    if not weights.any():
        return least_squares(gram, cross)
    return Lasso(gram, cross, precision).solve(weights, start, tol, max_iter)


def least_squares(gram: Array, cross: Array) -> Array:
    """W = cross gram^-1. A ridge at the level of rounding keeps collinear regressors finite."""
    return np.linalg.solve(gram + np.eye(gram.shape[-1]) * (1e-12 * gram + 1e-300), cross.mT).mT
