"""How many components stand above noise that is as smooth, in space and in time, as the data's own.

Component k is judged against a model of all that the k - 1 before it leave: noise that is the product of a spatial and
a temporal covariance. The largest eigenvalue of such noise follows from their two spectra (Paul and Silverstein 2009).
"""

import numpy as np
import scipy

from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.spectrum import Spectrum, full_spectrum
from plds_cli.threads import map_blocks

# A component counts when its eigenvalue is CLEAR times the noise's largest, and so do all before it. On noise alone
# the ratio stays within a few hundredths of 1. Where the last of them is weak, the spectrum fades into the noise
# without a gap, and those right after it count for as long as they reach FAINT.
CLEAR, WEAK, FAINT = 1.1, 1.3, 1.0
# One more counts if it reaches this: where networks fade out, the next is likelier one of them than noise.
FAINTEST = 0.98
# Real scans have weak components without end. They are searched for up to one for this many volumes, as a graph
# between more could not be tested. Beyond that it takes a gap of this size, in the eigenvalues and over the noise.
VOLUMES_PER_NETWORK, GAP = 8, 1.5
# Each band of the temporal spectrum is averaged over this many values, and each spectrum is kept in this many bins.
BAND_VALUES, BINS = 2000, 48
# Nor can a table hold a network for every few of its columns, unless it is tiny.
SERIES_PER_NETWORK, FEWEST_SEARCHED = 3, 5
# Of the scan on which a given d is checked: volumes (of voxels), values, and multiplications.
MOST_VOLUMES, MOST_VALUES, MOST_WORK = 1200, 3e6, 1e10
SAMPLE = 2000  # voxels that give the spread of the noise's variance
# A frequency under this share of the mean power has been filtered out.
STOP_BAND = 0.01

Histogram = tuple[Array, Array]  # the eigenvalues of a covariance, and how many there are of each

_DECAYS = np.geomspace(1e-2, 1e5, 400)
_SHARES = np.r_[0, np.geomspace(1e-6, 1, 100)]
_NEARNESS = np.r_[np.geomspace(1e-7, 0.3, 60), 1 - np.geomspace(0.65, 1e-5, 60)][:, None]


def _binned(values: Array, counts: Array) -> Histogram:
    """Return a histogram of eigenvalues, in `BINS` bins that each keep their mean."""
    bins = (values / values.max() * BINS).astype(int)
    totals = np.bincount(bins, counts)
    return np.bincount(bins, counts * values)[totals > 0] / totals[totals > 0], totals[totals > 0]


def _spread(law: Histogram) -> float:
    """Return the inverse participation ratio of a spectrum: one over its effective number of dimensions."""
    return float(np.square(law[0]) @ law[1] / (law[0] @ law[1]) ** 2)


def largest_eigenvalue(space: Histogram, time: Histogram) -> float:
    """Return the upper edge of the spectrum of noise with a separable covariance (Paul and Silverstein 2009).

    It is the minimum of u / (x y), where u = Σ s x / (1 - s x) over the spatial eigenvalues s, and likewise for y over
    the temporal ones.
    """
    curves = []
    for values, counts in (space, time):
        scaled = _NEARNESS * values / values.max()
        curves.append((np.log(scaled / (1 - scaled) @ counts), np.log(_NEARNESS[:, 0] / values.max())))
    u = np.linspace(max(curve[0][0] for curve in curves), min(curve[0][-1] for curve in curves), 400)
    return float(np.exp((u - sum(np.interp(u, *curve) for curve in curves)).min()))


def _smoothed(variances: Histogram, crowding: float) -> Histogram:
    """Return the spatial spectrum after a Gaussian blur in two dimensions, whose own spectrum falls exponentially.

    The blur is as wide as divides the effective number of dimensions by `crowding`.
    """
    decay, shares = np.interp(crowding, _DECAYS / 2 / np.tanh(_DECAYS / 2), _DECAYS), np.diff(_SHARES)
    blur = np.diff(np.exp(-decay * _SHARES)) / shares / np.expm1(-decay) + 1e-12
    return _binned(np.outer(blur, variances[0]).ravel(), np.outer(shares, variances[1]).ravel())


def informative(spectrum: Spectrum, timeline: Timeline) -> Array:
    """Return the eigenvalues, less one for each frequency that a temporal filter has emptied."""
    series, count = spectrum.scores * np.sqrt(spectrum.eigenvalues), 0
    for run in timeline.runs:
        taper = np.hanning(run.stop - run.start + 2)[1:-1, None]
        power = np.square(np.abs(np.fft.rfft(series[run] * taper, axis=0))).sum(axis=1)
        count += 2 * int((power > STOP_BAND * power.mean()).sum())
    return spectrum.eigenvalues[: max(count, 2)]


class NoiseTest:
    def __init__(self, data: Data, spectrum: Spectrum, weights: Array | None = None) -> None:
        """`spectrum` is the whole one of the data, with each voxel scaled by its weight."""
        (T, p), self.values, self.volumes = data.Y.shape, spectrum.eigenvalues, data.timeline.n_observed
        self.most = min(len(informative(spectrum, data.timeline)) * 2 // 3, spectrum.rank - 2)
        self.freedom = spectrum.rank if p >= T else self.volumes - len(data.timeline.lengths)
        some = slice(None, None, 1 + p // SAMPLE)
        sample = data.Y[:, some] * (1.0 if weights is None else weights[some].astype(data.Y.dtype))
        self.energy = np.square(sample.T @ spectrum.scores[:, : max(self.most, 0)].astype(sample.dtype), dtype=float)
        self.total, self.voxels = np.square(sample, dtype=float).sum(axis=0), p
        bands = np.linspace(0, T, int(np.clip(T * p / BAND_VALUES, 4, T)), endpoint=False).astype(int)
        self.power = np.add.reduceat(np.square(scipy.fft.dct(spectrum.scores, axis=0, norm="ortho")), bands)
        self.widths = np.diff(bands, append=T)
        # With fewer series than volumes they are regions, and what they share is no noise. Voxels share theirs.
        self.smooth = p > T

    def ratio(self, k: int) -> float:
        """Return eigenvalue k, counted from 1, over the largest that noise alone would give."""
        removed, left = k - 1, self.values[k:]
        counts = np.maximum(self.widths - self.power[:, :removed].sum(axis=1), 1e-3)
        counts *= (self.freedom - removed) / counts.sum()
        power = self.power[:, removed:] @ self.values[removed:]
        time = _binned(power / counts * counts.sum() / power.sum(), counts)

        kept = np.maximum(1 - self.energy[:, :removed] @ (1 / self.values[:removed]), 1e-3)
        variances = np.maximum(self.total - self.energy[:, :removed].sum(axis=1), 1e-12 * self.total) / kept
        kept *= (self.voxels - removed) / kept.sum()
        space = _binned(variances * power.sum() / counts.sum() / (variances @ kept), kept)
        if self.smooth:
            space = _smoothed(space, (left @ left / left.sum() ** 2 - _spread(time)) / _spread(space))
        return float(self.values[removed] / largest_eigenvalue(space, time))

    def count(self, usual: int) -> int:
        """Return how many components stand above the noise. Past the first `usual`, only a gap can end the count."""
        gaps = 1 + np.flatnonzero(self.values[:-1] > GAP * self.values[1:])
        for k in range(self.most, 0, -1):
            if (k <= usual or k in gaps) and (ratio := self.ratio(k)) > (CLEAR if k <= usual else GAP):
                while ratio < WEAK and k < min(usual, self.most) and self.ratio(k + 1) > FAINT:
                    k += 1
                return k + int(ratio < WEAK and k < min(usual, self.most) and self.ratio(k + 1) > FAINTEST)
        return 0


def _equalised(data: Data, spectrum: Spectrum, k: int) -> NoiseTest:
    """Return the test of the data with each voxel divided by the sd of its noise.

    A voxel's noise is what `k` components of the other voxels leave of it. Standardising would not do, as it makes the
    noise smallest where the signal is strong.
    """
    scores, shares = spectrum.scores[:, :k].T.astype(data.Y.dtype), np.stack([np.ones(k), 1 / spectrum.eigenvalues[:k]])
    parts = map_blocks(lambda some: shares @ np.square(scores @ data.Y[:, some]), data.Y.shape[1], data.Y.size * k)
    explained, leverage = np.hstack(list(parts))
    noise = np.maximum(data.sum_squares - explained, 1e-6 * data.sum_squares)
    weights = (1 - np.minimum(leverage, 0.9)) / np.sqrt(noise)
    return NoiseTest(data, full_spectrum(data, weights), weights)


def searched(data: Data) -> int:
    """Return the most components to search for where the spectrum has no gap."""
    return max(
        min(data.timeline.n_observed // VOLUMES_PER_NETWORK, data.Y.shape[1] // SERIES_PER_NETWORK), FEWEST_SEARCHED
    )


def above_noise(data: Data, spectrum: Spectrum, usual: int) -> int:
    """Return the number of components above the noise. A first count says how to equalise the voxels for the second."""
    first = NoiseTest(data, spectrum).count(usual)
    return first and _equalised(data, spectrum, first).count(usual)


def extent_to_judge(p: int) -> tuple[int, int]:
    """Return the most volumes to check a given d on, and the step between the voxels that are used."""
    if p <= MOST_VOLUMES:
        return int(min(MOST_WORK / p**2, MOST_VALUES / p)), 1
    return MOST_VOLUMES, int(np.ceil(p * MOST_VOLUMES**2 / MOST_WORK))


def _part_to_judge(data: Data) -> tuple[int, int]:
    """Return how many of its first volumes a scan is checked on, and the step between its voxels."""
    T = min(len(data.Y), extent_to_judge(data.Y.shape[1])[0])
    return T, int(np.ceil(data.Y.shape[1] * T * min(T, data.Y.shape[1]) / MOST_WORK))


def above_noise_among(data: Data, d: int, spectrum: Spectrum | None = None) -> int:
    """Return how many of the d leading components stand above the noise."""
    timeline, (T, step) = data.timeline, _part_to_judge(data)
    # The test takes two spectra. With one at hand, the other costs no more on all the voxels than both do on half.
    if not (spectrum and spectrum.complete and len(data.Y) == T and step <= 2):
        lengths = np.diff([*timeline.starts[timeline.starts < T], T])
        data = Data(np.ascontiguousarray(data.Y[:T, ::step]), Timeline.of(lengths, timeline.observed[:T]))
        spectrum = full_spectrum(data)
    return min(d, above_noise(data, spectrum, max(d, searched(data))))
