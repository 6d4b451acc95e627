"""The part of a scan's own maps that follows its length, by the half-sample jackknife (16a)."""

from collections.abc import Sequence

import numpy as np

from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.networks.seeds import seed_maps
from plds_cli.model.networks.zmaps import own_maps
from plds_cli.threads import map_blocks

# Scans within this share of each other's length differ by a tenth of their bias, which no study is large enough to see.
ALIKE = 0.9


def lengths_differ(timelines: Sequence[Timeline]) -> bool:
    counts = [timeline.n_observed for timeline in timelines]
    return min(counts) < ALIKE * max(counts)


def map_bias(data: Data, courses: TimeCourses, whole: Array, seeded: bool = False, standardize: bool = True) -> Array:
    """Return (p, d), the mean of the own maps of a scan's two halves, less those of the `whole`.

    Each half is cleaned as a scan of that length would be, so it has twice the bias of the whole.
    """
    halves = [(rows, half, half.cleaned(half.values)) for rows, half in courses.halves()]

    def visit(block: slice) -> Array:
        total = -whole[block]
        for rows, half, series in halves:
            Y = half.cleaned(data.Y[rows, block])
            if standardize:
                Y /= np.sqrt(np.einsum("tp,tp->p", Y, Y) / (half.timeline.n_observed - 1) + 1e-30)
            part = Data(Y, half.timeline)
            total = total + (seed_maps(part, series, 0)[0] if seeded else own_maps(part, series)) / 2
        return np.asarray(total, np.float32)

    return np.concatenate(list(map_blocks(visit, len(whole), data.Y.size * whole.shape[1])))
