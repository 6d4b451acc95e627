"""How well each network comes back when the two halves of a scan are fitted apart."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from plds_cli.model.core.emission import project
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.oblique import oblique
from plds_cli.model.core.records import Array, Data, Emission, Timeline
from plds_cli.model.core.spectrum import leading_spectrum, merged_components
from plds_cli.threads import together

# Each half is fitted on this many voxels, or this many for each map, and its frame is found only this closely.
SAMPLE, SAMPLE_PER_MAP, ROUGHLY = 3000, 20, 1e-2


def _unit(maps: Array) -> Array:
    centred = maps - maps.mean(axis=0) * (len(maps) > maps.shape[1] + 1)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _own_maps(Y: Array, R: Array, d: int) -> Array:
    """Principal components, weighed by the voxels' noise and turned to the oblique frame."""
    half = Data(Y * (R**-0.5).astype(Y.dtype), Timeline.of(len(Y)))
    C = project(half, leading_spectrum(half, d).scores[:, :d]).astype(np.float64)
    return C @ oblique(C, np.ones(len(C)), None, ROUGHLY) * np.sqrt(R)[:, None] if C.size else np.zeros((len(R), 1))


def reliability(data: Data, emission: Emission, states: Array, shared: bool, seeded: bool = False) -> Array:
    """(d,) the correlation between the maps of the two halves that are most like each network's.

    Where the maps are `shared` with other scans or given, each half's maps are its regression on the time courses.
    Where they are `seeded`, they are its regression on each one alone, given their mean.
    """
    p, d = emission.C.shape
    some, rows = slice(None, None, 1 + p // max(SAMPLE, SAMPLE_PER_MAP * d)), np.flatnonzero(data.timeline.observed)
    whole = _unit(emission.C[some])

    def maps_of(half: Array) -> Array:
        Y = data.Y[:, some][half]
        Y = Y - Y.mean(axis=0)
        if seeded:
            seeds = states[half] - states[half].mean(axis=0)
            mean = _unit((seeds / np.maximum(seeds.std(axis=0), 1e-300)).mean(axis=1, keepdims=True))
            return _unit(Y.T @ (seeds - mean @ (mean.T @ seeds)))
        if shared:
            return _unit(least_squares(states[half].T @ states[half], Y.T @ states[half]))
        maps = _unit(_own_maps(Y, emission.R[some], d))
        return maps[:, np.abs(whole.T @ maps).argmax(axis=1)]

    agreement = np.einsum("pd,pd->d", *together(*(partial(maps_of, half) for half in np.array_split(rows, 2))))
    return np.clip(agreement if shared else np.abs(agreement), 0, 1)


def group_reliability(C: Array, halves: Sequence[Iterable[Callable[[slice], Array]]]) -> Array:
    """Return (d,), the same for a group's maps, between two halves of its people that are fitted apart.

    Each of the `halves` yields a function for each of its scans, which gives rows of the scan's principal maps.
    """
    p, d = C.shape
    some = slice(None, None, 1 + p // max(SAMPLE, SAMPLE_PER_MAP * d))
    whole, matched = _unit(C[some]), []
    for half in halves:
        maps = merged_components(rows_of(some) for rows_of in half)[:, :d]
        turned = _unit(maps @ oblique(maps, np.ones(len(maps)), None, ROUGHLY))
        matched.append(turned[:, np.abs(whole.T @ turned).argmax(axis=1)])
    return np.clip(np.abs(np.einsum("pd,pd->d", *matched)), 0, 1)


def halves_agreement(first: Array, second: Array) -> Array:
    """Return (d,), the correlation of each map in two sets, over the elements that both have."""
    both = np.isfinite(first).any(axis=1) & np.isfinite(second).any(axis=1)
    return np.clip(np.einsum("pd,pd->d", *(_unit(np.nan_to_num(each[both])) for each in (first, second))), 0, 1)
