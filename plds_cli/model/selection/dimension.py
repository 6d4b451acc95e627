"""How many networks the spectrum supports."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.emission import project
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.spectrum import Spectrum, weighted_eigenvalues

# A frequency under this share of the mean power has been filtered out.
STOP_BAND = 0.01
# A gap is clear when it is this many times the whole drop over the next WINDOW eigenvalues.
WINDOW, CLEAR = 5, 1.5
# The eigenvalues after a gap are flat when the first is within this factor of the top of a fitted noise bulk.
FLAT = 1.25
ONLY_NOISE = "a spectrum in which nothing stands above the noise"


@dataclass(frozen=True)
class Dimension:
    dim: int
    reason: str
    elbows: tuple[int, ...]
    eigenvalues: Array  # without the zeros that cleaning or filtering left
    profile: Array  # log-likelihood of a split after 1, 2, ... eigenvalues; empty if only the leading are known

    @property
    def only_noise(self) -> bool:
        return self.reason == ONLY_NOISE


def rounded_mean(dims: list[int]) -> int:
    """One d for several scans, as in the paper. Halves round up."""
    return int(np.mean(dims) + 0.5)


def profile_likelihood(values: Array) -> Array:
    """Zhu and Ghodsi (2006): two Gaussian groups with one variance, split after q = 1 ... n-1 values."""
    n = len(values)
    centred, q = (values - values.mean()) / values[0], np.arange(1, n)
    within = centred @ centred - np.cumsum(centred)[:-1] ** 2 * n / (q * (n - q))
    variance = np.maximum(within, 1e-300) / max(n - 2, 1)
    return -0.5 * (n * np.log(2 * np.pi * variance) + within / variance) - n * np.log(values[0])


def elbows(values: Array, count: int) -> list[int]:
    """Each elbow after the first comes from repeating the method on the values that remain."""
    found = [0]
    while len(found) <= count and len(values) - found[-1] >= 2:
        found.append(found[-1] + 1 + int(profile_likelihood(values[found[-1] :]).argmax()))
    return found[1:] or [1]


def informative(spectrum: Spectrum, timeline: Timeline) -> Array:
    """The eigenvalues, less one for each frequency that a temporal filter has emptied."""
    series, count = spectrum.scores * np.sqrt(spectrum.eigenvalues), 0
    for run in timeline.runs:
        taper = np.hanning(run.stop - run.start + 2)[1:-1, None]
        power = np.square(np.abs(np.fft.rfft(series[run] * taper, axis=0))).sum(axis=1)
        count += 2 * int((power > STOP_BAND * power.mean()).sum())
    return spectrum.eigenvalues[: max(count, 2)]


def _bulk_edge(values: Array) -> float:
    """The top of the Marchenko-Pastur law with the median and upper quartile of `values`.

    Its aspect ratio is fitted too, because correlated noise has fewer independent voxels than the mask has voxels.
    """
    ratios, angle = np.geomspace(1e-5, 1, 120)[:, None], np.linspace(np.pi, 0, 402)[1:-1]
    support = 1 + ratios + 2 * np.sqrt(ratios) * np.cos(angle)
    mass = np.cumsum(np.sin(angle) ** 2 / support, axis=1)
    middle, upper = (support[np.arange(len(ratios)), (mass < q * mass[:, -1:]).sum(axis=1)] for q in (0.5, 0.75))
    median, quartile = np.quantile(values, [0.5, 0.75])
    best = int(np.abs(upper / middle - quartile / median).argmin())
    return float(median / middle[best] * (1 + np.sqrt(ratios[best, 0])) ** 2)


def _clear_gap(values: Array) -> int | None:
    """The last gap that dwarfs the drop after it and is followed by flat noise.

    Equalising the noise can itself open a gap of about 2 / (n - k), so a real one must be well above that.
    """
    logs = np.log(values)
    window = min(WINDOW, max(1, len(values) // 6))
    for k in range(min(len(values) - window - 1, 2 * len(values) // 3), 0, -1):
        gap, drop = logs[k - 1] - logs[k], logs[k] - logs[k + window]
        if gap > max(CLEAR * WINDOW / window * drop, 6 / (len(values) - k)) and values[k] < FLAT * _bulk_edge(
            values[k:]
        ):
            return k
    return None


def _above_noise(values: Array) -> int:
    count, margin = 0, 1 + len(values) ** (-2 / 3)  # the scale on which the largest noise eigenvalue strays
    while count < len(values) - 8 and (more := int((values > margin * _bulk_edge(values[count:])).sum())) > count:
        count = more
    return count


def _equal_noise(data: Data, spectrum: Spectrum, k: int, kept: int) -> Array:
    """The eigenvalues once every voxel has the same noise, which is what makes a noise bulk flat.

    Standardising does the opposite: it quietens the noise wherever the signal is strong. A voxel's noise is taken as
    what `k` components of the other voxels leave of it.
    """
    energy = np.square(project(data, spectrum.scores[:, :k]), dtype=np.float64)
    leverage = np.minimum(energy @ (1 / spectrum.eigenvalues[:k]), 0.99)
    noise = np.maximum(data.sum_squares - energy.sum(axis=1), 1e-6 * data.sum_squares) / (1 - leverage) ** 2
    return weighted_eigenvalues(data.Y, noise**-0.5)[:kept]


def _ringing(scores: Array, timeline: Timeline) -> int:
    """How many time courses live at the ends of runs, where a recursive filter rings in every voxel at once."""
    position = np.concatenate([(np.arange(n) + 0.5) / n for n in timeline.lengths])
    return int((np.square(scores[np.abs(position - 0.5) > 0.4]).sum(axis=0) > 0.42).sum())


def _automatic(data: Data, spectrum: Spectrum, values: Array, found: list[int]) -> tuple[int, str]:
    guess = _clear_gap(values) or min(_above_noise(values), len(values) // 3)
    level = _equal_noise(data, spectrum, max(guess, 1), len(values))
    if gap := _clear_gap(level):
        filtered = len(values) < 0.9 * spectrum.rank
        return max(
            1, gap - filtered * _ringing(spectrum.scores[:, :gap], data.timeline)
        ), "a clear gap in the eigenvalues"
    above, second = _above_noise(level), found[min(1, len(found) - 1)]
    if above == 0:
        return 1, ONLY_NOISE
    if above < second:
        return above, "the eigenvalues that stand above the noise"
    return second, "the second elbow of the profile likelihood"


def choose_dimension(
    data: Data, spectrum: Spectrum, method: str = "auto", elbow: int = 1, variance: float = 0.8
) -> Dimension:
    values = informative(spectrum, data.timeline)
    found = elbows(values, max(3, elbow))
    if method == "profile":
        index = min(elbow, len(found))
        dim, reason = found[index - 1], f"elbow {index} of the profile likelihood"
    elif method == "variance":
        share = np.cumsum(spectrum.eigenvalues) / spectrum.eigenvalues.sum()
        dim, reason = int(np.searchsorted(share, variance - 1e-12)) + 1, f"{variance:.0%} of the variance"
    else:
        dim, reason = _automatic(data, spectrum, values, found)
        dim = max(1, min(dim, len(data.timeline.pairs) - 2))
    return Dimension(dim, reason, tuple(found), values, profile_likelihood(values))


def leading_scree(spectrum: Spectrum, dim: int) -> Dimension:
    """The scree behind a d that was given. A profile likelihood needs all the eigenvalues."""
    values = spectrum.eigenvalues
    if not spectrum.complete or len(values) < 2:
        return Dimension(dim, "the option -d", (), values, np.zeros(0))
    return Dimension(dim, "the option -d", tuple(elbows(values, 3)), values, profile_likelihood(values))
