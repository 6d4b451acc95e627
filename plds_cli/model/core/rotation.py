"""The frame of the states. (C U, U' A U) fits equally well for any orthogonal U, so these rules choose one."""

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.threads import for_blocks, map_blocks, threaded_blas

SEARCH_ROWS = 10_000
SEARCH_ROWS_PER_MAP = 20
POLISH_STEPS = 3


def varimax(C: Array, tol: float = 1e-10) -> Array:
    """The orthogonal U that makes the columns of C U as concentrated as they can be (Kaiser 1958).

    With many voxels the search runs on an importance sample of rows, and all rows then polish the result.
    """
    p, d = C.shape
    if d == 1:
        return np.eye(1)
    energy = np.einsum("pd,pd->p", C, C, dtype=np.float64)
    C = C * float(energy.mean() ** -0.5)
    size = max(SEARCH_ROWS, SEARCH_ROWS_PER_MAP * d)
    if p <= 2 * size:
        return _climb(C, _pivoted_start(C), np.ones(p, C.dtype), 1000 if d <= 64 else 100, tol)
    order = np.argsort(energy, kind="stable")
    share = np.cumsum(energy[order]) / energy.sum()
    rows = order[np.searchsorted(share, (np.arange(size) + 0.5) / size)]
    sample, weights = C[rows], (energy.mean() / energy[rows]).astype(C.dtype)
    U = _climb(sample, _pivoted_start(sample), weights, 100, 1e-5)
    return _climb(C, U, np.ones(p, C.dtype), POLISH_STEPS, 1e-5)


def _nearest_orthogonal(matrix: Array) -> tuple[Array, float]:
    with threaded_blas(len(matrix) ** 3):
        left, singular, right = np.linalg.svd(matrix)
    return left @ right, float(singular.sum())


def _pivoted_start(C: Array) -> Array:
    """Aim each axis at the voxel that the earlier ones explain least. This does not depend on the frame of C."""
    d = C.shape[1]
    left = np.einsum("pd,pd->p", C, C, dtype=np.float64)
    basis, pivots = np.zeros((d, d)), []
    for k in range(d):
        pivots.append(int(left.argmax()))
        direction = C[pivots[-1]] - basis.T @ (basis @ C[pivots[-1]])
        basis[k] = direction / max(float(np.linalg.norm(direction)), 1e-150)
        left -= (C @ basis[k].astype(C.dtype)) ** 2
    return _nearest_orthogonal(C[pivots].T.astype(np.float64))[0]


def _climb(C: Array, U: Array, weights: Array, max_iter: int, tol: float) -> Array:
    p, d = C.shape
    weighted = C * weights[:, None]
    second = (weighted.T @ C).astype(np.float64)
    best, tol = 0.0, max(tol, float(np.finfo(C.dtype).eps))
    for _ in range(max_iter):

        def cubes(block: slice, frame: Array = U.astype(C.dtype)) -> Array:  # noqa: B008
            loadings = C[block] @ frame
            loadings *= loadings * loadings
            return weighted[block].T @ loadings

        moved = second @ U
        gradient = sum(map_blocks(cubes, p, 2 * p * d * d), -moved * (U * moved).sum(axis=0) / weights.sum())
        U, score = _nearest_orthogonal(gradient)
        if abs(score - best) <= tol * score:
            break
        best = score
    return U


def order_and_sign(C: Array, scale: Array | float = 1.0) -> Array:
    """The signed permutation that sorts columns by decreasing norm and makes each one's heavier tail positive.

    The norms are those after each column is multiplied by its `scale`.
    """

    def moments(block: slice) -> Array:
        squares = np.square(C[block], dtype=np.float64)
        return np.stack([np.einsum("pd->d", squares), np.einsum("pd,pd->d", squares, C[block].astype(np.float64))])

    norms, skews = sum(map_blocks(moments, len(C), 10 * C.size), np.zeros((2, C.shape[1])))
    return np.diag(np.where(skews < 0, -1.0, 1.0))[:, np.argsort(-norms * scale**2, kind="stable")]


def turned(C: Array, W: Array, out: Array | None = None) -> Array:
    """C W, in the precision of C. `out` may be C itself."""
    frame, result = W.astype(C.dtype), np.empty_like(C) if out is None else out
    for_blocks(lambda block: np.copyto(result[block], C[block] @ frame), len(C), C.size * len(W))
    return result
