"""Find the volumes that are spikes: far from both their neighbours, as a task's onset or a response is not."""

import numpy as np

from plds_cli.model.core.records import Array

# A spike's distance from its neighbours is this many robust standard deviations above the median distance, and at
# least this many times the median. With many voxels the distances hardly vary, and the second rule binds.
DEVIATIONS, RATIO = 8, 1.5
MAD_TO_SD = 1.4826
# The median needs some volumes to stand on, and this many voxels give the distances as well as all of them do.
FEWEST_VOLUMES, SAMPLE = 20, 4000


def spikes(Y: Array, observed: Array) -> Array:
    """Return True for each spike among the observed volumes of one raw run."""
    seen, is_spike = np.flatnonzero(observed), np.zeros(len(Y), bool)
    if len(seen) < FEWEST_VOLUMES:
        return is_spike
    with np.errstate(invalid="ignore", over="ignore"):
        values = Y[:, :: 1 + Y.shape[1] // SAMPLE].astype(np.float64)[seen]
        changes = np.diff(values, axis=0)
        unit = np.abs(changes, out=changes).mean(axis=0)
    live = np.isfinite(unit) & (unit > 0)
    if not live.any():
        return is_spike
    if not live.all():
        values, changes = values[:, live], changes[:, live]
    weights = (unit[live] ** -2) / live.sum()

    def distances(first: Array, second: Array) -> Array:
        return np.sqrt(np.square(values[first] - values[second]) @ weights)

    rows = np.arange(len(seen))
    steps = np.sqrt(np.square(changes, out=changes) @ weights)
    median = np.median(steps)
    limit = max(median + DEVIATIONS * MAD_TO_SD * np.median(np.abs(steps - median)), RATIO * median)
    apart = (np.r_[np.inf, steps] > limit) & (np.r_[steps, np.inf] > limit) & (median > 0)
    # A sound volume between two spikes is far from both as well, but not from the nearest volumes that are sound.
    suspects, sound = rows[apart], rows[~apart]
    after = np.searchsorted(sound, suspects)
    nearest = (distances(suspects, sound[np.clip(place, 0, len(sound) - 1)]) for place in (after - 1, after))
    is_spike[seen[suspects[np.minimum(*nearest) > limit]]] = True
    return is_spike
