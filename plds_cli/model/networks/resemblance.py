"""A map's core, and the known network that it is most like."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.linear_algebra import unit_columns
from plds_cli.model.core.records import Array

# A map's core is where it reaches this many times its root mean square, or half its peak if that is less.
CORE = 2.0
# Nineteen in twenty random maps of a whole brain, smoothed by 25 mm, stay under this correlation with every system.
LEAST_LIKENESS = 0.27
SAMPLE = 30_000  # elements that give a correlation to two digits


def map_scales(C: Array) -> Array:
    """Return the unit of each map, in which its core begins at `CORE`."""
    peaks = np.maximum(C.max(axis=0), -C.min(axis=0))
    return np.asarray(np.minimum(np.sqrt(np.einsum("p...,p...->...", C, C) / len(C)), peaks / (2 * CORE)).clip(1e-30))


def standardised(C: Array) -> Array:
    """Return the (p, d) maps in their own `map_scales`."""
    return np.asarray(C / map_scales(C))


def cores(C: Array) -> Array:
    """Return the `standardised` maps in their cores, of either sign, and 0 elsewhere."""
    values = standardised(C)
    return values * (np.abs(values) >= CORE)


def likeness(C: Array, templates: Array) -> Array:
    """Return (d, k), the correlation of the positive side of each map with each of the (p, k) `templates`."""
    step = 1 + len(C) // SAMPLE
    maps, known = (each - each.mean(axis=0) for each in (np.maximum(C[::step], 0.0), templates[::step].astype(float)))
    return np.asarray(unit_columns(maps.astype(float)).T @ unit_columns(known))


@dataclass(frozen=True)
class Systems:
    """Known parts of the brain, at points that cover the maps' elements evenly."""

    rows: Array  # the element at each point
    codes: Array  # 1 + its place in `names`, or 0
    names: list[str]
    n_cortical: int  # so many of the first names are networks of the cortex

    def shares(self, C: Array) -> Array:
        """Return (1 + systems, d), the share of the squares of each map's core in no system, and in each."""
        core = np.square(values := standardised(C[self.rows])) * (values >= CORE)
        inside = self.codes == np.arange(1 + len(self.names))[:, None]
        return np.asarray(inside.astype(core.dtype) @ core / np.maximum(core.sum(axis=0), 1e-30))

    def cortical(self, shares: Array) -> Array:
        """Return whether each map lies in the cortex more than in the other known parts, given its `shares`."""
        return np.asarray(shares[1 : 1 + self.n_cortical].sum(axis=0) > shares[1 + self.n_cortical :].sum(axis=0))

    def resembled(self, C: Array) -> tuple[tuple[str, ...], Array]:
        """Return the system that each map is most like, or "" where that likeness is weak, and the correlation.

        Smoothing spreads a network far beyond the cortex, so the cortical ones are judged on the cortex alone.
        """
        maps, inside = C[self.rows], self.codes[:, None] == 1 + np.arange(len(self.names))
        r, cortex = likeness(maps, inside), inside[:, : self.n_cortical].any(axis=1)
        if cortex.any():
            r[:, : self.n_cortical] = likeness(maps[cortex], inside[cortex, : self.n_cortical])
        best = zip(r.argmax(axis=1), r.max(axis=1), strict=True)
        return tuple(self.names[k] * bool(value >= LEAST_LIKENESS) for k, value in best), r.max(axis=1)
