"""Sparse non-negative dictionary learning (Varoquaux et al. 2011; Mensch et al. 2016).

    minimise  |Z − C D|² / 2 + THRESHOLD · sum(C),   over C ≥ 0 and D with rows of unit norm

Z is (p, k): the principal maps of voxels of unit variance, scaled so that Z Z' is their correlation matrix. The rows of
D are the d time courses, in the basis of those components, and the columns of C are the maps. C and D are improved in
turn, each by one sweep of exact coordinate steps.
"""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.threads import blocks, for_blocks

# A voxel joins a map once it correlates this much with the time course, beyond what the other maps explain. About a
# third of a real scan's loadings then stay. Half of it leaves the maps a pedestal, and twice it splits networks.
THRESHOLD = 0.08
# The search ends when no entry of D moves by more in a step, or after this many steps.
SETTLED, MOST_STEPS = 3e-4, 500
START_TOL = 1e-5  # varimax only has to bring the search near
MAPS_AT_ONCE = 16  # share one matrix product in a sweep
# The lasso's steps are stretched by this factor, which saves a third of them where time courses correlate.
OVER_RELAXATION = 1.25
LASSO_TOL, MOST_SWEEPS, LASSO_VOXELS = 2e-4, 300, 8192


def _sweep(C: Array, pull: Array, gram: Array, stretch: float = 1.0) -> float:
    """Minimise over each row of the (d, p) `C` in turn, in place, and return the largest change.

    `gram` holds the correlations of the time courses, and `pull` theirs with the voxels, less the threshold.
    """
    largest = 0.0
    for rows in blocks(len(C), MAPS_AT_ONCE):
        steps, within, least = pull[rows] - gram[rows] @ C, stretch * gram[rows, rows], -C[rows]
        steps *= stretch
        for k, step in enumerate(steps):
            step -= within[k, :k] @ steps[:k]
            np.maximum(step, least[k], out=step)
        C[rows] += steps
        largest = max(largest, float(steps.max()), -float(steps.min()))
    return largest


def nonnegative_lasso(correlations: Array, gram: Array) -> Array:
    """Return the best (p, d) C for fixed time courses, from their `correlations` with the voxels. Those are spent.

    A map that would be empty keeps a voxel that is near to joining it, as its time course needs one of its own.
    """
    gram, d = gram.astype(correlations.dtype), len(gram)
    step = 1 + len(correlations) // LASSO_VOXELS
    some = correlations[::step].copy()

    def solve(block: slice) -> None:
        pull = np.subtract(correlations[block].T, THRESHOLD, order="C")
        C = np.zeros_like(pull)
        for _ in range(MOST_SWEEPS):
            if _sweep(C, pull, gram, OVER_RELAXATION) < LASSO_TOL:
                break
        correlations[block] = C.T

    for_blocks(solve, len(correlations), 30 * correlations.size * d, LASSO_VOXELS)
    for k in np.flatnonzero(~correlations.any(axis=0)):
        correlations[(row := some[:, k].argmax()) * step, k], some[row] = THRESHOLD, -np.inf
    return correlations


def _improved_courses(Z: Array, C: Array, D: Array) -> Array:
    """Return D after minimising over each row in turn. That of an empty map moves to the worst explained voxel."""
    pull, gram, D = (C @ Z).astype(float), (C @ C.T).astype(float), D.copy()
    if len(empty := np.flatnonzero(gram.diagonal() == 0)):
        pull[empty] = Z[np.argsort(-np.square(Z - C.T @ D.astype(Z.dtype)).sum(axis=1))[: len(empty)]]
    np.fill_diagonal(gram, 0)
    for k, weights in enumerate(gram):
        course = pull[k] - weights @ D
        D[k] = course / (np.sqrt(course @ course) + 1e-300)
    return D


def learn_dictionary(Z: Array, d: int, settled: float = SETTLED) -> tuple[Array, Array]:
    """Return C and D, starting from the varimax rotation of the first d components.

    Steps have momentum, which is dropped whenever it points uphill (O'Donoghue and Candès 2015).
    """
    Z, d = np.ascontiguousarray(Z), min(d, Z.shape[1])
    frame = varimax(Z[:, :d], max(START_TOL, settled / 10))
    D = np.pad((frame @ order_and_sign(Z[:, :d] @ frame)).T, ((0, 0), (0, Z.shape[1] - d)))
    C, by_component = np.zeros((d, len(Z)), Z.dtype), Z.T.copy()
    ahead, maps, streak = D, C.copy(), 0
    for _ in range(MOST_STEPS):
        courses = ahead.astype(Z.dtype)
        _sweep(maps, courses @ by_component - THRESHOLD, courses @ courses.T)
        reached = _improved_courses(Z, maps, ahead)
        move = reached - D
        streak = streak + 1 if np.vdot(reached - ahead, move) > 0 else 0
        momentum = max(streak - 1, 0) / (streak + 2)
        C, D, maps = maps, reached, maps + momentum * (maps - C)
        if np.abs(move).max() < settled:
            break
        ahead = D + momentum * move
        ahead /= np.linalg.norm(ahead, axis=1, keepdims=True) + 1e-300
    return C.T, D
