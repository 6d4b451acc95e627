"""One effect in a linear model, tested on many columns by permutation (Freedman and Lane 1983; Winkler et al. 2014)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import q_values, t_to_z
from plds_cli.threads import map_blocks

# The null of the partial correlation is pooled over all columns, so that a p-value can be far smaller than one over
# the number of shuffles. It is counted in this many bins, from at most this many values of each block of columns.
BINS, POOLED = 2**14, 1e7
# Values that are shuffled in one step.
STEP = 1e6
ROUNDING = 1e-6


def _basis(columns: Array) -> Array:
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > 1e-8]


@dataclass(frozen=True)
class Model:
    """Rows are exchangeable within a block, and each block has a mean of its own."""

    effect: Array  # (n, k) one column, or one for each level but the first
    covariates: Array  # (n, c)
    blocks: Array  # (n,) from 0

    def centred(self, values: Array) -> Array:
        members = self.blocks == np.arange(self.blocks.max() + 1)[:, None]
        return values - (members @ values / members.sum(axis=1, keepdims=True))[self.blocks]

    def _scaled(self, columns: Array) -> Array:
        spread = np.linalg.norm(columns - columns.mean(axis=0), axis=0)
        return self.centred(columns) / np.maximum(spread, 1e-300)

    @cached_property
    def nuisance(self) -> Array:
        return _basis(self._scaled(self.covariates))

    @cached_property
    def own(self) -> Array:
        """Orthonormal columns for what the covariates leave of the effect."""
        scaled = self._scaled(self.effect)
        return _basis(scaled - self.nuisance @ (self.nuisance.T @ scaled))

    @property
    def freedom(self) -> int:
        return len(self.blocks) - int(self.blocks.max()) - 1 - self.nuisance.shape[1] - self.own.shape[1]

    def adjusted(self, values: Array) -> Array:
        values = self.centred(values)
        return values - self.nuisance @ (self.nuisance.T @ values)

    def shuffles(self, count: int, seed: int) -> Array:
        order, rng = np.argsort(self.blocks, kind="stable"), np.random.default_rng(seed)
        drawn = np.empty((count, len(order)), np.int32)
        for row in drawn:
            row[order] = np.argsort(self.blocks + rng.random(len(order)))
        return drawn


@dataclass(frozen=True)
class Effects:
    """An entry for each column. With several levels, `weight` is the range of their means, and has no interval."""

    weight: Array
    low: Array
    high: Array
    z: Array  # from t, or from F
    p: Array
    q: Array
    p_fwe: Array


def parametric(model: Model, values: Array) -> tuple[Array, Array, Array, Array]:
    """The weight, half its 95% interval, z, and the partial correlation. NaN where a column has nothing to explain."""
    from scipy.special import fdtrc, ndtri, stdtrit

    left, effect, freedom = model.adjusted(values), model.adjusted(model.effect), model.freedom
    total, k = np.square(left).sum(axis=0), effect.shape[1]
    total[~(total > 1e-20 * np.square(values).sum(axis=0))] = np.nan
    share = np.minimum(np.square(model.own.T @ left).sum(axis=0) / total, 1 - 1e-12)
    weights, F = np.linalg.pinv(effect) @ left, share / (1 - share) * freedom / k
    if k > 1:
        spread = np.maximum(weights.max(axis=0), 0) - np.minimum(weights.min(axis=0), 0)
        return spread, spread * np.nan, -ndtri(np.maximum(fdtrc(k, freedom, F), 1e-300) / 2), np.sqrt(share)
    half = stdtrit(freedom, 0.975) * np.sqrt(total * (1 - share) / freedom) / np.linalg.norm(effect)
    return weights[0], half, t_to_z(np.sign(weights[0]) * np.sqrt(F), freedom), np.sqrt(share)


def _null(model: Model, values: Array, shuffles: Array) -> tuple[Array, Array]:
    """The largest partial correlation under each shuffle, and how many of them all fall in each bin."""
    left, k = model.adjusted(values), model.own.shape[1]
    left = (left / np.linalg.norm(left, axis=0)).astype(np.float32)
    both = np.hstack([model.own, model.nuisance]).astype(np.float32)

    def shuffled(some: slice) -> tuple[Array, Array]:
        parts = np.square(both[shuffles[some]].mT.reshape(-1, len(both)) @ left).reshape(
            -1, both.shape[1], left.shape[1]
        )
        share = parts[:, :k].sum(axis=1) / np.maximum(1 - parts[:, k:].sum(axis=1), ROUNDING)
        pooled = share.ravel() if some.start * left.shape[1] < POOLED else share[:0, 0]
        return np.sqrt(share.max(axis=1)), np.bincount(_bins(np.sqrt(pooled) + ROUNDING), minlength=BINS)

    width = max(1, int(STEP / both.shape[1] / max(left.shape)))
    largest, counts = zip(*map_blocks(shuffled, len(shuffles), len(shuffles) * left.size, width), strict=True)
    return np.concatenate(largest), np.sum(counts, axis=0)


def _bins(correlations: Array) -> Array:
    return np.minimum(correlations * BINS, BINS - 1).astype(np.intp)


def permutation_test(model: Model, blocks: Iterable[Array], permutations: int, seed: int) -> Effects:
    """All the columns of all the `blocks`, each (n, some), are one family."""
    shuffles, found = model.shuffles(permutations, seed), []
    largest, counts, drawn = np.zeros(permutations), np.zeros(BINS), 0
    for values in blocks:
        found.append(parametric(model, values))
        if (usable := np.isfinite(found[-1][3])).any():
            own, binned = _null(model, values[:, usable], shuffles)
            largest, counts = np.maximum(largest, own), counts + binned * usable.sum() / binned.sum()
            drawn += int(binned.sum())
    weight, half, z, correlation = map(np.concatenate, zip(*found, strict=True))
    tested, size = np.isfinite(correlation), np.nan_to_num(correlation)
    beyond = np.cumsum(counts[::-1])[::-1] / max(counts.sum(), 1)
    p = np.where(tested, np.minimum((1 + drawn * beyond[_bins(size)]) / (1 + drawn), 1), np.nan)
    as_large = permutations - np.searchsorted(np.sort(largest), size - ROUNDING)
    p_fwe = np.where(tested, np.maximum((1 + as_large) / (1 + permutations), p), np.nan)
    return Effects(weight, weight - half, weight + half, z, p, q_values(p), p_fwe)
