"""The oblique frame: the W that makes the maps C W sparse and mostly positive, however their time courses correlate.

It is the maximum-likelihood unmixing for loadings that are Cauchy above zero and fall off faster below it. The sharp
peak puts a map's background at exactly zero, and the heavy tail lets two maps overlap without being pushed apart.
"""

from collections import deque

import numpy as np

from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Array
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.threads import map_blocks

# Loadings are judged after this much blur, as their noise would otherwise pull towards uncorrelated time courses.
BLUR_MM = 4.0
# A network raises the signal, so a negative loading costs this many times a positive one.
NEGATIVE_COST = 4.0
# A faint Gaussian tail. Without it, a map that is exactly zero on most rows could gain without bound by growing.
TAIL = 1e-3
# With many voxels the search runs on this many, or this many for each map, and all of them then polish it.
SEARCH_ROWS, SEARCH_ROWS_PER_MAP, POLISH_STEPS = 8000, 20, 3
# The search ends when no entry of the relative gradient is larger, or after this many multiplications.
FLAT, WORK = 1e-7, 3e11
START_TOL = 1e-4  # varimax only has to bring the search near
MEMORY, LEAST_CURVATURE, HALVINGS = 7, 0.05, 12


def _loss(maps: Array, W: Array) -> tuple[float, Array, Array]:
    """The criterion, its gradient in E at W (I + E), and the diagonal of a bound on its curvature."""
    frame, (p, d) = W.astype(maps.dtype), maps.shape

    def visit(block: slice) -> tuple[float, Array, Array]:
        loadings = maps[block] @ frame
        squares, weights = np.square(loadings), (loadings < 0).astype(maps.dtype)
        weights *= NEGATIVE_COST - 1
        weights += 1
        raised = 1 + squares
        costs = np.log(raised)  # log1p is not vectorised, and would take most of the time
        rows = np.einsum("pd,pd->p", costs, weights) + TAIL * np.einsum("pd->p", squares)
        height = float(rows.sum(dtype=np.float64))
        weights /= raised
        weights += TAIL
        return height, loadings.T @ np.multiply(weights, loadings, out=costs), squares.T @ weights

    height, slope, bend = (sum(parts) for parts in zip(*map_blocks(visit, p, p * d * (3 * d + 100)), strict=True))
    return height / p - np.linalg.slogdet(W)[1], 2 * slope.astype(float) / p - np.eye(d), 2 * bend.astype(float) / p


def _newton(slope: Array, bend: Array) -> Array:
    """Solve with the curvature that couples only E_ij to E_ji, raised where it is not positive."""
    least = (bend + bend.T) / 2 - np.sqrt(np.square(bend - bend.T) / 4 + 1)
    bend = bend + np.maximum(LEAST_CURVATURE - least, 0)
    return (bend.T * slope - slope.T) / (bend * bend.T - 1)


def _descend(maps: Array, W: Array, max_iter: int, flat: float) -> Array:
    """L-BFGS in relative steps, preconditioned as in Picard (Ablin, Cardoso and Gramfort 2018)."""
    (height, slope, bend), flat = _loss(maps, W), max(flat, float(np.finfo(maps.dtype).eps) ** 0.5)
    memory: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    for _ in range(max_iter):
        if np.abs(slope).max() < flat:
            break
        step, shares = -slope, []
        for moved, change in reversed(memory):
            shares.append(np.vdot(moved, step) / np.vdot(moved, change))
            step = step - shares[-1] * change
        step = _newton(step, bend)
        for (moved, change), share in zip(memory, reversed(shares), strict=True):
            step += (share - np.vdot(change, step) / np.vdot(moved, change)) * moved
        step /= max(1, 2 * np.abs(step).max())
        for _ in range(HALVINGS):
            if (reached := _loss(maps, W + W @ step))[0] < height:
                break
            step /= 2
        else:
            if not memory:
                break
            memory.clear()
            continue
        if np.vdot(step, reached[1] - slope) > 0:
            memory.append((step, reached[1] - slope))
        W, (height, slope, bend) = W + W @ step, reached
    return W


def oblique(C: Array, R: Array, lattice: Lattice | None, flat: float = FLAT) -> Array:
    """W, from maps whose innovations are white. The search starts at varimax, with each heavier tail positive."""
    maps = C * (R[:, None] ** -0.5).astype(C.dtype)
    maps = lattice.blurred(maps, BLUR_MM) if lattice else maps
    (p, d), energy = maps.shape, np.einsum("pd,pd->p", maps, maps, dtype=np.float64)
    size = max(SEARCH_ROWS, SEARCH_ROWS_PER_MAP * d)
    if p <= 2 * size:
        sample = maps.astype(np.float64)
    else:  # evenly through the voxels by energy, so that their order in the file has no say
        sample = maps[np.argsort(energy, kind="stable")[((np.arange(size) + 0.5) * p / size).astype(int)]]
    W = varimax(sample, START_TOL)
    W = W @ order_and_sign(sample @ W)
    W /= np.sqrt(np.square(sample @ W).mean(axis=0)) + 1e-12 * np.sqrt(energy.mean())
    W = _descend(sample, W, int(np.clip(WORK / (3 * sample.size * d), 30, 1000)), flat)
    return W if len(sample) == p else _descend(maps, W, POLISH_STEPS, flat)
