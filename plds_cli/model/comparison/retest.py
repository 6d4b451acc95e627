"""Test-retest statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Identification:
    correct: int
    total: int
    rate: float
    chance: float  # the number correct to expect from guessing
    discriminability: float
    p_value: float  # of so many correct, with subjects shuffled within each session


def _other_visits(subjects: Array, sessions: Sequence[str | None]) -> tuple[Array, Array]:
    """Return which pairs are from different visits, and a session code per scan.

    Without sessions every scan is a visit.
    """
    codes = np.unique([session or "" for session in sessions], return_inverse=True)[1]
    if all(sessions) and ((subjects[:, None] == subjects) & (codes[:, None] != codes)).any():
        return codes[:, None] != codes, codes
    return ~np.eye(len(codes), dtype=bool), np.zeros_like(codes)


def has_retest(subjects: Sequence[str | None]) -> bool:
    return all(subjects) and 1 < len(set(subjects)) < len(subjects)


def identify(
    distances: Array, subjects: Sequence[str], sessions: Sequence[str | None], permutations: int, seed: int
) -> Identification:
    """Return how well the distances identify subjects.

    A scan is identified when its nearest scan from another visit is the same subject's. A tie is a miss.

    Discriminability (Bridgeford et al. 2021) is the chance that a retest is nearer than another subject's scan.
    """
    labels = np.unique(subjects, return_inverse=True)[1]
    candidates, visits = _other_visits(labels, sessions)
    masked = np.where(candidates, distances, np.inf)
    rows, nearest = np.nonzero(masked <= masked.min(axis=1, keepdims=True) + 1e-12)

    def correct(labels: Array) -> int:
        return int((np.bincount(rows, labels[rows] != labels[nearest]) == 0).sum())

    same = labels[:, None] == labels
    retests = same & candidates
    scored = retests.any(axis=1)
    wins = [np.mean(0.5 + 0.5 * np.sign(distances[i, ~same[i]] - distances[i, j])) for i, j in np.argwhere(retests)]
    rng, n_correct, as_good = np.random.default_rng(seed), correct(labels), 0
    order, shuffled = np.argsort(visits, kind="stable"), labels.copy()
    for _ in range(permutations):
        shuffled[order] = labels[np.argsort(visits + rng.random(len(labels)))]
        as_good += correct(shuffled) >= n_correct
    chance, total = float((retests.sum(axis=1) / candidates.sum(axis=1)).sum()), int(scored.sum())
    return Identification(
        n_correct, total, n_correct / total, chance, float(np.mean(wins)), (1 + as_good) / (1 + permutations)
    )


def icc(values: Array, subjects: Sequence[str]) -> Array:
    """One-way ICC(1,1) of each column (Shrout and Fleiss 1979), over the scans that have it. NaN where none varies."""
    labels, parts = np.unique(subjects, return_inverse=True)[1], 1 + values.size // 2**22
    return np.concatenate([_icc(part, labels) for part in np.array_split(values, parts, axis=1)])


def _icc(values: Array, labels: Array) -> Array:
    known = np.isfinite(values)
    values = np.where(known, values, 0).astype(np.float64)
    counts, sums = (
        np.stack([each[labels == k].sum(axis=0) for k in range(labels.max() + 1)]) for each in (known, values)
    )
    n, groups, means = counts.sum(axis=0), (counts > 0).sum(axis=0), sums / np.maximum(counts, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = (counts * np.square(means - sums.sum(axis=0) / n)).sum(axis=0) / (groups - 1)
        within = (known * np.square(values - means[labels])).sum(axis=0) / (n - groups)
        size = (n - np.square(counts).sum(axis=0) / n) / (groups - 1)
        total = between + (size - 1) * within
        return np.where(total > 0, (between - within) / total, np.nan)


def outlying(values: Array, least_gap: float = 0, least_share: float = 0) -> Array:
    """Return which of five or more values are 3.5 robust sd from their median (Iglewicz and Hoaglin 1993).

    They must also differ from it by `least_gap`, and by `least_share` of it.
    """
    known = np.isfinite(values)
    if known.sum() < 5:
        return np.zeros(len(values), bool)
    median = np.median(values[known])
    away = np.abs(np.where(known, values - median, 0))
    sd = 1.4826 * np.median(away[known]) or 1.2533 * away[known].mean()
    return away > max(3.5 * sd, least_gap, least_share * abs(median))
