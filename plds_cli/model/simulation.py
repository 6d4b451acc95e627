"""Data with a known truth: the paper's generator, and planted networks under white or realistic noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.dynamics import spectral_radius
from plds_cli.model.core.records import Array

BLOB_SD_MM = 10.0
SUBJECT_SHIFT_MM = 3.0
BURN_IN = 50
# What makes a simulation realistic: the innovations' correlation, the noise's smoothness in space and time, and spikes.
SHARED_DRIVE, NOISE_FWHM_MM, NOISE_AR1, SPIKE_SHARE, SPIKE_SD = 0.3, 6.0, 0.4, 6 / 210, 4.0


@dataclass(frozen=True)
class System:
    A: Array
    C: Array

    def sample(
        self, volumes: int, noise: float, rng: np.random.Generator, burn_in: int = BURN_IN
    ) -> tuple[Array, Array]:
        """Returns the states (T, d) and the observations (T, p), with white noise of sd `noise`."""
        states = self.states(volumes, rng, burn_in)
        return states, states @ self.C.T + noise * rng.standard_normal((volumes, len(self.C)))

    def states(
        self, volumes: int, rng: np.random.Generator, burn_in: int = BURN_IN, shared: float = 0.0, tr: float = 0.0
    ) -> Array:
        """Innovations correlate by `shared`. With a `tr`, each state passes through a haemodynamic response."""
        states = rng.standard_normal((burn_in + volumes, len(self.A)))
        if shared:
            states = np.sqrt(1 - shared) * states + np.sqrt(shared) * rng.standard_normal((len(states), 1))
        for t in range(1, len(states)):
            states[t] += self.A @ states[t - 1]
        return (_haemodynamic(states, tr) if tr else states)[burn_in:]


def _haemodynamic(states: Array, tr: float) -> Array:
    """Through SPM's difference of two gamma densities, and back to the same variance."""
    from scipy import signal, stats

    times = np.arange(0, 32, tr)
    blurred = signal.lfilter(stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6, 1, states, axis=0)
    return blurred * states.std(axis=0) / blurred.std(axis=0)


def smooth_fields(count: int, voxels: Array, zooms: Array, rng: np.random.Generator) -> Array:
    """(count, p) independent Gaussian fields of unit variance, as smooth as a scan is after preprocessing."""
    from scipy.ndimage import gaussian_filter

    sigma = NOISE_FWHM_MM / np.sqrt(8 * np.log(2)) / zooms
    margin = (3 * sigma + 1).astype(int)
    places = voxels - voxels.min(axis=0) + margin
    shape, inside = places.max(axis=0) + margin + 1, tuple(places.T)
    fields = np.array([gaussian_filter(rng.standard_normal(shape, np.float32), sigma)[inside] for _ in range(count)])
    return fields / fields.std()


def realistic_noise(
    volumes: int, voxels: Array, zooms: Array, sd: float, rng: np.random.Generator, share: float = SPIKE_SHARE
) -> tuple[Array, Array]:
    """Noise that is smooth in space and slow in time, with spikes. Also returns the volumes that are spikes."""
    spikes = np.sort(rng.choice(volumes, round(share * volumes), replace=False))
    fields = smooth_fields(volumes + len(spikes), voxels, zooms, rng)
    noise = sd * fields[:volumes]
    for t in range(1, volumes):
        noise[t] = NOISE_AR1 * noise[t - 1] + np.sqrt(1 - NOISE_AR1**2) * noise[t]
    noise[spikes] += SPIKE_SD * fields[volumes:]
    return noise, spikes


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
