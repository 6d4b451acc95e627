"""The spectrum of smooth noise on a scan's own voxels: the eigenvalues of a Gaussian kernel between their positions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from plds_cli.model.core.linear_algebra import gaussian_correlation
from plds_cli.model.core.records import Array

# Neighbours are counted around this many voxels, and their distances are rounded to this share of the voxels' spacing.
PROBES, ROUNDING = 64, 0.05
# The widths that are tried start where voxels are independent. What is smoother than the widest is taken for a network.
N_WIDTHS, NARROWEST_SPACINGS, WIDEST_MM = 12, 0.6, 20.0
MOST_EXACT = 1000  # voxels, whose exact eigenvalues take a twentieth of a second
# The columns of a wide table are taken to be this far apart. Any closer, and their networks would pass for noise.
SUPPOSED_SPACING_MM = 5.0
LOG_ZERO = -25.0  # an eigenvalue of nothing


@dataclass(frozen=True)
class Geometry:
    positions: Array  # (p, 3) in mm
    known: bool = True  # or only supposed

    @classmethod
    def sheet(cls, p: int, spacing: float = SUPPOSED_SPACING_MM) -> Self:
        """Return a flat square of p points, which stands in for neighbours that are not known."""
        return cls(spacing * np.column_stack([*np.divmod(np.arange(p), int(p**0.5)), np.zeros(p)]), known=False)

    def thinned(self, step: int) -> Self:
        return type(self)(self.positions[::step], self.known)


class Kernels:
    """The spectra for a range of `widths`, each the FWHM of the smoothing in mm.

    In D dimensions the eigenvalue of rank j is about a exp(-(j / n)^(2 / D)), by Szegő's theorem. Here a is the
    kernel's largest row sum, and n and D follow from the traces of the kernel and of its square. So a thin or scattered
    mask has a lower D, and no p × p matrix is needed.
    """

    def __init__(self, positions: Array) -> None:
        self._positions, p = positions - positions.mean(axis=0), len(positions)
        self._norms = np.square(self._positions).sum(axis=1)
        probes = np.argsort(self._norms)[((np.arange(PROBES) + 0.5) * p / PROBES).astype(int)]
        nearest, near = [], []
        for probe in probes:
            mm = self._distances(probe)
            near.append(mm[mm <= 2 * WIDEST_MM])
            mm[probe] = np.inf
            nearest.append((mm.argmin(), mm.min()))
        neighbours, spacings = map(np.array, zip(*nearest, strict=True))
        self.spacing = float(np.quantile(spacings, 0.5, method="lower"))
        self.pairs = np.stack([probes, neighbours])[:, np.isclose(spacings, self.spacing, rtol=0.25)]
        self.widths = np.geomspace(NARROWEST_SPACINGS * self.spacing, max(WIDEST_MM, self.spacing), N_WIDTHS)
        step = max(ROUNDING * self.spacing, 1e-3)
        grid = step * np.arange(2 * WIDEST_MM / step + 2)
        counts = np.array([np.bincount(np.rint(mm / step).astype(int), minlength=len(grid)) for mm in near])
        kernel = gaussian_correlation(grid[:, None], self.widths)
        top = (counts @ kernel).max(axis=0)[:, None]
        half_d = np.maximum(np.log2(top / (counts @ np.square(kernel)).mean(axis=0)[:, None]), 0.01)
        self._law = top, p / top / scipy.special.gamma(half_d + 1), 1 / half_d
        self._correction = np.zeros(p)

    def _distances(self, rows: Array) -> Array:
        squares = self._norms[rows, None] + self._norms - 2 * self._positions[rows] @ self._positions.T
        return np.asarray(np.sqrt(np.abs(squares)))

    def log_eigenvalues(self, ranks: Array) -> Array:
        """Return (widths, ranks), for ranks counted from 0."""
        top, n, power = self._law
        return np.asarray(np.maximum(np.log(top) - ((ranks + 0.5) / n) ** power, LOG_ZERO) + self._correction[ranks])

    def make_exact_at(self, fwhm: float) -> None:
        """In a small mask, whose shape sets each leading eigenvalue, correct the formula by the true ones."""
        if len(every := np.arange(len(self._positions))) <= MOST_EXACT:
            exact = np.linalg.eigvalsh(gaussian_correlation(self._distances(every), fwhm))[::-1]
            shares = np.array([np.interp(fwhm, self.widths, unit) for unit in np.eye(N_WIDTHS)])
            self._correction += np.log(np.maximum(exact, np.exp(LOG_ZERO))) - shares @ self.log_eigenvalues(every)

    def smoothness(self, Y: Array, scores: Array) -> float:
        """Return the FWHM in mm of what the orthonormal `scores` leave of Y, from the correlation of neighbours."""
        first, second = (Y[:, side] - scores @ (scores.T @ Y[:, side]) for side in self.pairs)
        r = np.mean(
            (first * second).sum(axis=0)
            / np.sqrt(np.square(first).sum(axis=0) * np.square(second).sum(axis=0) + 1e-300)
        )
        return float(self.spacing * np.sqrt(-2 / np.log2(np.clip(r, 1e-300, 1 - 1e-9))))
