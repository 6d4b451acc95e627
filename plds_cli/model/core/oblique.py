"""The oblique frame: the W that makes the maps C W sparse and mostly positive, however their time courses correlate.

It is the maximum-likelihood unmixing for loadings that are Cauchy above zero and fall off faster below it. The sharp
peak puts a map's background at exactly zero, and the heavy tail lets two maps overlap without being pushed apart.
"""

from collections import deque
from collections.abc import Callable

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
SEARCH_ROWS, SEARCH_ROWS_PER_MAP = 8000, 20
# The search ends when no entry of the relative gradient is larger, or after this many multiplications.
FLAT, WORK, POLISH_WORK = 1e-7, 2e11, 2e9
SINGLE_FLAT = 1e-5  # as far as single precision can bring it
NEARLY_FLAT = 3e-3  # for a sample of the voxels, whose gradient differs from that of them all by several times this
START_TOL = 1e-4  # varimax only has to bring the search near
MEMORY, HALVINGS = 15, 12
# No step stretches or shrinks a mixture of maps by more. Among hundreds, a longer one can gain while it merges a few.
MOST_STRETCH = 0.5
ROUNDING = 10  # of the criterion, in epsilons for each map
CURVATURE_EVERY = 5  # steps; it costs two of them, and changes slowly


def _loss(maps: Array, W: Array) -> tuple[float, Array]:
    """The mean cost of a voxel's loadings less log |det W|, and its gradient in E at W (I + E)."""
    frame, (p, d) = W.astype(maps.dtype), maps.shape

    def visit(block: slice) -> tuple[float, Array]:
        loadings = maps[block] @ frame
        raised, weights = np.square(loadings), (loadings < 0) * maps.dtype.type(NEGATIVE_COST - 1)
        raised += 1
        weights += 1
        costs = np.log(raised)  # log1p is not vectorised, and would take most of the time
        height = float(np.vdot(costs, weights)) + TAIL * float(np.vdot(loadings, loadings))
        weights /= raised
        weights += TAIL
        weights *= loadings
        return height, loadings.T @ weights

    height, slope = (sum(parts) for parts in zip(*map_blocks(visit, p, p * d * (2 * d + 50)), strict=True))
    return height / p - np.linalg.slogdet(W)[1], np.asarray(slope, float) * (2 / p) - np.eye(d)


def _preconditioner(maps: Array, W: Array) -> Callable[[Array], Array]:
    """Solves with a bound on the curvature, in which all columns of E share one pattern of correlation.

    Picard's (Ablin, Cardoso and Gramfort 2018) takes the maps to be uncorrelated, and on real scans needs three times
    the steps.
    """
    frame, (p, d) = W.astype(maps.dtype), maps.shape

    def visit(block: slice) -> Array:
        loadings = maps[block] @ frame
        squares = np.square(loadings)
        weights = (1 + (NEGATIVE_COST - 1) * (loadings < 0).astype(maps.dtype)) / (1 + squares) + TAIL
        loadings *= np.sqrt(np.einsum("pd->p", weights) / d)[:, None]
        return np.stack([squares.T @ weights, loadings.T @ loadings])

    bend, shared = sum(map_blocks(visit, p, 3 * p * d * d), np.full((2, d, d), 1e-30)) * (2 / p)
    shared += np.diag(1e-5 * shared.diagonal())
    scale = np.sqrt((shared.diagonal()[:, None] - shared**2 / shared.diagonal()).clip(0) / bend) * (1 - np.eye(d))
    inverse = np.linalg.inv(shared)
    return lambda slope: scale * (inverse @ (scale * slope)) + np.diag(slope.diagonal() / bend.diagonal())


def _stretch(step: Array) -> float:
    """The largest singular value, roughly."""
    axis = step[np.einsum("ij,ij->i", step, step).argmax()]
    for _ in range(4):
        axis = step @ axis @ step
        axis /= np.linalg.norm(axis) + 1e-300
    return float(np.linalg.norm(step @ axis))


class _Search:
    """L-BFGS in relative steps. What it learns of the curvature on the sample also serves on all the voxels."""

    def __init__(self, sample: Array, W: Array) -> None:
        self.sample, self.W = sample, W
        self.memory: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)

    def _direction(self, slope: Array, solve: Callable[[Array], Array]) -> Array:
        step, shares = -slope, []
        for moved, change, bend in reversed(self.memory):
            shares.append(np.vdot(moved, step) / bend)
            step -= shares[-1] * change
        step = solve(step)
        if self.memory:
            _, change, bend = self.memory[-1]
            step *= bend / np.vdot(change, solve(change))
        for (moved, change, bend), share in zip(self.memory, reversed(shares), strict=True):
            step += (share - np.vdot(change, step) / bend) * moved
        return step / max(1, _stretch(step) / MOST_STRETCH)

    def descend(self, maps: Array, max_iter: int, flat: float) -> None:
        """Move W downhill on `maps`.

        Where rounding hides what a step gains, the slopes at its ends judge it (Hager and Zhang 2005).
        """
        (height, slope), rounding = _loss(maps, self.W), ROUNDING * len(self.W) * float(np.finfo(maps.dtype).eps)
        for count in range(max_iter):
            if np.abs(slope).max() < flat:
                return
            if count % CURVATURE_EVERY == 0:
                solve = _preconditioner(self.sample, self.W)
            step = self._direction(slope, solve)
            for _ in range(HALVINGS):
                lower, reached = _loss(maps, W := self.W + self.W @ step)
                if (lower - height if abs(lower - height) > rounding else np.vdot(slope + reached, step)) < 0:
                    break
                step /= 2
            else:
                return
            if (bend := float(np.vdot(step, reached - slope))) > 0:
                self.memory.append((step, reached - slope, bend))
            self.W, height, slope = W, lower, reached


def _steps(maps: Array, work: float, least: int, most: int) -> int:
    return int(np.clip(work / (2 * maps.size * maps.shape[1]), least, most))


def oblique(C: Array, R: Array, lattice: Lattice | None, flat: float = FLAT) -> Array:
    """W, from maps whose innovations are white. The search starts at varimax, with each heavier tail positive."""
    maps = C * (R[:, None] ** -0.5).astype(C.dtype)
    if lattice:
        lattice.blur(maps, BLUR_MM)
    (p, d), energy = maps.shape, np.einsum("pd,pd->p", maps, maps).astype(np.float64)
    size, sample = max(SEARCH_ROWS, SEARCH_ROWS_PER_MAP * d), maps
    if p > 2 * size:  # evenly through the voxels by energy, so that their order in the file has no say
        sample = maps[np.argsort(energy)[((np.arange(size) + 0.5) * p / size).astype(int)]]
    sample = sample.astype(np.float32)
    W = varimax(sample, START_TOL)
    loadings = sample @ W.astype(np.float32)
    W = W / (np.sqrt(np.square(loadings).mean(axis=0)) + 1e-12 * np.sqrt(energy.mean())) @ order_and_sign(loadings)
    search, flat = _Search(sample, W), max(flat, NEARLY_FLAT * (len(sample) < p))
    search.descend(sample, _steps(sample, WORK, 30, 1000), max(flat, SINGLE_FLAT))
    if len(sample) < p:
        search.descend(maps, _steps(maps, POLISH_WORK, 3, 30), flat)
    elif maps.dtype == np.float64 and flat < SINGLE_FLAT:
        search.descend(maps, _steps(maps, WORK, 30, 1000), flat)
    return search.W
