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


def standardised(C: Array) -> Array:
    """Return the (p, d) maps on the scale on which their cores begin at `CORE`."""
    scale = np.minimum(np.sqrt(np.square(C).mean(axis=0)), np.abs(C).max(axis=0) / (2 * CORE))
    return np.asarray(C / np.maximum(scale, 1e-300))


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

    def share(self, C: Array, name: str) -> Array:
        """Return the share of the squares of each map's core that lies in one system."""
        core = np.square(values := standardised(C[self.rows])) * (values >= CORE)
        return np.asarray(
            core[self.codes == 1 + self.names.index(name)].sum(axis=0) / np.maximum(core.sum(axis=0), 1e-300)
        )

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
