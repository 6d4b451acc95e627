"""Data with a known truth: the paper's generator, and planted networks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.dynamics import spectral_radius
from plds_cli.model.core.records import Array

BLOB_SD_MM = 10.0
SUBJECT_SHIFT_MM = 3.0
BURN_IN = 50


@dataclass(frozen=True)
class System:
    A: Array
    C: Array

    def sample(
        self, volumes: int, noise: float, rng: np.random.Generator, burn_in: int = BURN_IN
    ) -> tuple[Array, Array]:
        """Returns the states (T, d) and the observations (T, p), with white noise of sd `noise`."""
        states = rng.standard_normal((burn_in + volumes, len(self.A)))
        for t in range(1, len(states)):
            states[t] += self.A @ states[t - 1]
        states = states[burn_in:]
        return states, states @ self.C.T + noise * rng.standard_normal((volumes, len(self.C)))


def paper_system(p: int, d: int, rng: np.random.Generator) -> System:
    """Chen et al.: sorted Gaussian columns in C; a stable, ill-conditioned A whose smallest fifth is zero."""
    C = np.sort(rng.standard_normal((p, d)), axis=0)
    while True:
        A = rng.standard_normal((d, d))
        A.flat[np.argsort(np.abs(A), axis=None)[: d * d // 5]] = 0
        if d < 3 or np.linalg.cond(A) >= 50:
            return System(0.95 * A / spectral_radius(A), C)


def sparse_graph(d: int, rng: np.random.Generator) -> Array:
    """A diagonal of 0.4 to 0.75, and 15% of the other entries ±0.2 to 0.35, with spectral radius under 0.95.

    Large graphs of that density are never stable, so the edges thin out as draws fail.
    """
    density = min(0.15, 3 / d)
    while True:
        edges = rng.uniform(0.2, 0.35, (d, d)) * rng.choice([-1, 1], (d, d))
        A = np.where(rng.random((d, d)) < density, edges, 0.0)
        np.fill_diagonal(A, rng.uniform(0.4, 0.75, d))
        if spectral_radius(A) < 0.95:
            return A
        density *= 0.998 if d <= 20 else 0.97


def _blobs(positions: Array, centres: Array, peaks: Array) -> Array:
    squared = np.stack([np.square(positions - centre).sum(axis=1) for centre in centres], axis=1)
    return peaks * np.exp(-squared / (2 * BLOB_SD_MM**2))


def planted_cohort(
    positions: Array, d: int, rng: np.random.Generator, shift: float = SUBJECT_SHIFT_MM
) -> Iterator[System]:
    """Subjects without end. Each has its own sparse graph, and Gaussian blobs of peak 0.6 to 1.2 for maps.

    The blobs sit at the k-means centres of the voxel `positions` (mm), moved for each subject with sd `shift`.
    """
    from scipy.cluster.vq import kmeans2

    centres, peaks = kmeans2(positions, d, iter=20, minit="++", seed=rng)[0], rng.uniform(0.6, 1.2, d)
    while True:
        yield System(
            sparse_graph(d, rng), _blobs(positions, centres + shift * rng.standard_normal(centres.shape), peaks)
        )
