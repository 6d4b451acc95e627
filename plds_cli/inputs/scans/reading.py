"""Read the chosen voxels of a scan, smoothed if asked."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.scans.smoothing import Smoother
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Array
from plds_cli.threads import map_ahead


def _restore_lost(out: Array, zeros: list[Array], suspects: Array, high: Array) -> None:
    """Put back the zeros of those `suspects` that are otherwise bright, so that the check in time finds them."""
    was_zero = np.array([np.unpackbits(bits)[suspects] for bits in zeros], bool)
    values = out[:, suspects]
    is_bright = np.where(was_zero, np.inf, values).min(axis=0) > high[suspects] / 3
    out[:, suspects] = np.where(was_zero & is_bright, 0, values)


def read_into(
    out: Array,
    source: Source,
    index: Array,
    first: int = 0,
    fwhm: float | None = None,
    mean: Array | None = None,
    watch: Callable[[int, Array], None] | None = None,
) -> None:
    """Fill `out` with the elements `index` of the volumes from `first` on, and add their whole mean to `mean`.

    `watch` is shown each of those volumes whole, with its row of `out`.
    """
    space = source.space
    if fwhm and not isinstance(space, Grid):
        raise PldsError(f"--fwhm needs a volume image, and {source.path} is {space}. Smooth it beforehand.")

    def volumes() -> Iterator[Array]:
        for t, volume in enumerate(source.volumes()):
            if first <= t < first + len(out):
                if mean is not None:
                    np.add(mean, volume / len(out), out=mean)
                if watch:
                    watch(t - first, volume)
                yield volume
            log.progress("Reading", t + 1, source.length)

    with np.errstate(over="ignore", invalid="ignore"):
        if fwhm and isinstance(space, Grid):
            smoother = Smoother(space, index, fwhm, out.dtype)
            low, high = np.full(len(index), np.inf, out.dtype), np.full(len(index), -np.inf, out.dtype)
            zeros = list[Array]()  # where each volume has them, as bits

            def cropped(volume: Array) -> Array:
                raw = (part := smoother.cropped(volume)).take(smoother.places)
                np.minimum(low, raw, out=low)
                np.maximum(high, raw, out=high)
                zeros.append(np.packbits(raw == 0))
                return part

            parts = enumerate(map(cropped, volumes()))
            deque(map_ahead(lambda item: np.copyto(out[item[0]], smoother.smoothed(item[1])), parts), maxlen=0)
            out[:, low == high] = low[low == high]  # what was never measured must not be filled from its neighbours
            if len(suspects := np.flatnonzero((low == 0) & (high > 0))):
                _restore_lost(out, zeros, suspects, high)
            return
        if isinstance(space, Grid):
            index = np.ravel_multi_index(tuple(space.voxels(index).T), space.shape, order="F")
        for t, volume in enumerate(volumes()):
            out[t] = volume.reshape(-1, order="F").take(index)
