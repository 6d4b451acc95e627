"""How many networks the spectrum supports."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.spectrum import Spectrum
from plds_cli.model.selection.noise import above_noise, above_noise_among, informative, searched

FILTERED = 0.9  # data that has lost more than a tenth of its frequencies
# A component rings if this share of its variance, about twice the even one, is in the first and last tenth of the runs.
RUN_END, RINGING_SHARE = 0.1, 0.42
ONLY_NOISE = "a spectrum in which nothing stands above the noise"


@dataclass(frozen=True)
class Dimension:
    dim: int
    reason: str
    elbows: tuple[int, ...]
    eigenvalues: Array  # without the zeros that cleaning or filtering left
    profile: Array  # log-likelihood of a split after 1, 2, ... eigenvalues; empty if only the leading are known
    above_noise: int | None = None  # how many of the `dim` components are; None where that was not asked

    @property
    def only_noise(self) -> bool:
        return self.reason == ONLY_NOISE


def rounded_mean(dims: list[int]) -> int:
    """Return one d for several scans: their mean, as in the paper, with halves rounded up."""
    return int(np.mean(dims) + 0.5)


def profile_likelihood(values: Array) -> Array:
    """Return (n - 1,), the log-likelihood of splitting n eigenvalues after the first, the second and so on.

    The two groups are Gaussian with one variance (Zhu and Ghodsi 2006).
    """
    n = len(values)
    centred, q = (values - values.mean()) / values[0], np.arange(1, n)
    within = centred @ centred - np.cumsum(centred)[:-1] ** 2 * n / (q * (n - q))
    variance = np.maximum(within, 1e-300) / max(n - 2, 1)
    return -0.5 * (n * np.log(2 * np.pi * variance) + within / variance) - n * np.log(values[0])


def elbows(values: Array, count: int) -> list[int]:
    """Return up to `count` peaks of the profile likelihood, each found among the eigenvalues after the one before."""
    found = [0]
    while len(found) <= count and len(values) - found[-1] >= 2:
        found.append(found[-1] + 1 + int(profile_likelihood(values[found[-1] :]).argmax()))
    return found[1:] or [1]


def _ringing(scores: Array, timeline: Timeline) -> int:
    """Return how many of the (T, k) unit `scores` lie mostly at the ends of runs, where a recursive filter rings."""
    position = np.concatenate([(np.arange(n) + 0.5) / n for n in timeline.lengths])
    return int((np.square(scores[np.abs(position - 0.5) > 0.5 - RUN_END]).sum(axis=0) > RINGING_SHARE).sum())


def _automatic(data: Data, spectrum: Spectrum, filtered: bool) -> tuple[int, str]:
    """Return the number of components above the noise, and the reason to show for it."""
    count = above_noise(data, spectrum, searched(data))
    count -= _ringing(spectrum.scores[:, :count], data.timeline) * filtered
    if count == searched(data):
        return count, "the eigenvalues that stand above the noise, as far as a scan of this size can support"
    return count, "the eigenvalues that stand above the noise" if count else ONLY_NOISE


def choose_dimension(
    data: Data, spectrum: Spectrum, method: str = "auto", elbow: int = 1, variance: float = 0.8
) -> Dimension:
    """Return d by `method`: above the noise (auto), at an `elbow` (profile), or at a share of `variance`."""
    values = informative(spectrum, data.timeline)
    found = elbows(values, max(3, elbow))
    count = None
    if method == "profile":
        index = min(elbow, len(found))
        dim, reason = found[index - 1], f"elbow {index} of the profile likelihood"
    elif method == "variance":
        share = np.cumsum(spectrum.eigenvalues) / spectrum.eigenvalues.sum()
        dim, reason = int(np.searchsorted(share, variance - 1e-12)) + 1, f"{variance:.0%} of the variance"
    else:
        count, reason = _automatic(data, spectrum, len(values) < FILTERED * spectrum.rank)
        dim = max(1, min(count, len(data.timeline.pairs) - 2))
    return Dimension(dim, reason, tuple(found), values, profile_likelihood(values), count)


def leading_scree(data: Data, spectrum: Spectrum, dim: int) -> Dimension:
    """Return the record of a d that the user gave. It has a profile likelihood only if the spectrum is complete."""
    values, count = spectrum.eigenvalues, above_noise_among(data, dim, spectrum)
    if not spectrum.complete or len(values) < 2:
        return Dimension(dim, "the option -d", (), values, np.zeros(0), count)
    return Dimension(dim, "the option -d", tuple(elbows(values, 3)), values, profile_likelihood(values), count)
