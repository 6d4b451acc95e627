"""Noise with a scan's own mask, smoothness and length, which shows how well maps agree by chance.

Smooth maps in a small mask have few places to be, so even those of noise come back.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from plds_cli.model.core.neighbours import VARIANCE_PER_FWHM
from plds_cli.model.core.records import Array, Data
from plds_cli.model.core.residuals import lag_one
from plds_cli.model.core.spectrum import pooled_components, principal_maps

WAVES = 8  # in each volume. A principal map mixes many volumes, so it is Gaussian all the same.
VOLUMES_AT_ONCE = 1000
LEAST_VOLUMES = 4  # in each half
PROBES = 200  # voxels, whose autocorrelation stands for all


def slowness(data: Data) -> float:
    """Return the mean autocorrelation of the voxels from one volume to the next."""
    return float(lag_one(data.Y[:, :: 1 + data.Y.shape[1] // PROBES], data.timeline).mean())


def independent_volumes(data: Data) -> float:
    """Return the independent volumes that would give a covariance as precisely as the data does (Bartlett 1935)."""
    shared = slowness(data) ** 2
    return data.timeline.n_observed * (1 - shared) / (1 + shared)


@dataclass(frozen=True)
class Noise:
    positions: Array  # (n, 3) in mm
    fwhm: float  # 0 for white noise
    volumes: float  # independent ones, in both halves together

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, n). Smooth noise is a sum of random plane waves (Rahimi and Recht 2007)."""
        if not self.fwhm:
            return rng.standard_normal((count, len(self.positions)), np.float32)
        places = (self.positions - self.positions.mean(axis=0)) / (self.fwhm * np.sqrt(2 * VARIANCE_PER_FWHM))
        total = np.zeros((count, len(places)), np.float32)
        for _ in range(WAVES):
            phases = rng.standard_normal((count, 3), np.float32) @ places.T.astype(np.float32)
            phases += rng.uniform(0, 2 * np.pi, (count, 1)).astype(np.float32)
            total += np.cos(phases, out=phases)
        return total * (2 / WAVES) ** 0.5

    def components(self, half: int, count: int) -> Array:
        """Return the principal maps of one half. A large study's noise is drawn in parts, again for each pass."""
        volumes = max(round(self.volumes / 2), LEAST_VOLUMES)
        parts = -(-volumes // VOLUMES_AT_ONCE)

        def part(k: int) -> Array:
            return self.sample(volumes // parts, np.random.default_rng((half, k))).T

        if parts == 1:
            return principal_maps(part(0).T, count)
        return pooled_components([partial(part, k) for k in range(parts)], count)
