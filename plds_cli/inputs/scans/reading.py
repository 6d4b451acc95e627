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
            least, zeros = low.copy(), list[Array]()  # of the values that are not zero; and where they are, by volume

            def cropped(volume: Array) -> Array:
                raw = (part := smoother.cropped(volume)).take(smoother.places)
                np.minimum(low, raw, out=low)
                np.maximum(high, raw, out=high)
                np.minimum(least, raw, out=least, where=raw != 0)
                zeros.append(np.packbits(raw == 0))
                return part

            parts = enumerate(map(cropped, volumes()))
            deque(map_ahead(lambda item: np.copyto(out[item[0]], smoother.smoothed(item[1])), parts), maxlen=0)
            out[:, low == high] = low[low == high]  # what was never measured must not be filled from its neighbours
            if (lost := (low == 0) & (least > high / 2) & (high > 0)).any():  # nor what was lost for a while
                for volume, bits in zip(out, zeros, strict=True):
                    volume[lost & np.unpackbits(bits, count=len(index)).view(bool)] = 0
            return
        if isinstance(space, Grid):
            index = np.ravel_multi_index(tuple(space.voxels(index).T), space.shape, order="F")
        for t, volume in enumerate(volumes()):
            out[t] = volume.reshape(-1, order="F").take(index)
