"""The null of every test of a contrast, by flipping signs.

What the covariates leave of the effect is flipped at random, a whole cluster at a time, and tested as if it were the
effect (De Santis et al. 2025; Winkler et al. 2014, 2015). Everyone stays in their own row, so people may differ in
variance, and relatives and visits may depend on each other.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import q_values
from plds_cli.model.population.linear_model import Coefficients, LinearModel, least_squares, sums_by
from plds_cli.threads import blocks, map_ahead

# The null is pooled over a family's columns, so that a p-value can be far smaller than one over the number of
# shuffles. It is counted in this many bins of the partial correlation, from at most this many values.
BINS, MOST_POOLED = 2**14, 1e7
BLOCK_VALUES, STEP_VALUES = 2**25, 2**21  # read at a time, and shuffled at a time
ROUNDING = 1e-5  # a shuffle that ties with the data, in single precision, counts as reaching it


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


@dataclass(frozen=True)
class NodeEffects:
    """An entry for each node."""

    statistic: Array  # its edges' mean partial R², in standard deviations above that of the shuffles
    p: Array
    q: Array
    p_fwe: Array


class _Part(NamedTuple):
    """Columns that the same people have."""

    columns: Array
    found: Coefficients
    null: Array  # (shuffles, columns) the partial R²; zero for a column that cannot be tested


class SignFlips:
    """One model and one set of flips, for all the families of a contrast."""

    def __init__(self, model: LinearModel, count: int, seed: int) -> None:
        self.model, self.count = model, count
        drawn = np.random.default_rng(seed).integers(2, size=(count, int(model.clusters.max()) + 1), dtype=np.int8)
        self.signs = (2 * drawn - 1).astype(np.float32)
        self._known: dict[bytes, tuple[LinearModel, Array] | None] = {}

    def _flipped_products(self, model: LinearModel, columns: Array) -> Array:
        """Return (k, shuffles, m), the products of each flipped column of the effect with `columns`, (n, m)."""
        scores = (model.contrast.astype(np.float32).T[:, :, None] * columns).astype(np.float32, copy=False)
        return self.signs @ np.stack([sums_by(model.clusters, each, self.signs.shape[1]) for each in scores])

    def _among(self, rows: Array) -> tuple[LinearModel, Array] | None:
        """Return the model of these rows, and (shuffles, k, k), which makes each flipped effect orthonormal again."""
        if (key := rows.tobytes()) not in self._known:
            model, prepared = self.model.among(rows), None
            if rows.any() and model.testable:
                overlap = self._flipped_products(model, model.nuisance).transpose(1, 0, 2).astype(np.float64)
                gram = (1 + ROUNDING / 10) * np.eye(overlap.shape[1]) - overlap @ overlap.mT
                values, axes = np.linalg.eigh(gram)
                prepared = model, (axes.mT / np.sqrt(np.maximum(values, ROUNDING))[:, :, None]).astype(np.float32)
            self._known[key] = prepared
        return self._known[key]

    def _test(self, task: tuple[Array, Array, tuple[LinearModel, Array]]) -> _Part:
        columns, values, (model, normaliser) = task
        residuals = model.residuals(values)
        coefficients = least_squares(model, residuals, np.einsum("nm,nm->m", values, values))
        norms = np.where(np.isfinite(coefficients.r_squared), np.linalg.norm(residuals, axis=0), np.inf)
        products = self._flipped_products(model, (residuals / norms).astype(np.float32))
        if len(products) == 1:
            products *= normaliser[:, 0]
            null = np.square(products[0], out=products[0])
        else:
            null = np.square(normaliser @ products.transpose(1, 0, 2)).sum(axis=1)
        observed = self._as_if_complete(coefficients.r_squared, model)
        return _Part(columns, coefficients._replace(r_squared=observed), self._as_if_complete(null, model))

    def _as_if_complete(self, r_squared: Array, model: LinearModel) -> Array:
        """Return the R² that would be as significant among all the people, so that columns with gaps can be pooled.

        Under the null, -(dof + k/2 - 1) log(1 - R²) is nearly χ² with k degrees of freedom (Bartlett 1938).
        """
        if model.dof == self.model.dof:
            return r_squared
        offset = model.effect.shape[1] / 2 - 1
        return 1 - np.maximum(1 - r_squared, 0) ** ((model.dof + offset) / (self.model.dof + offset))

    def parts(self, values: Array) -> Iterator[_Part]:
        """Yield the effect (17) and its null (19) on the columns of `values`, each among the rows that have it."""
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        known = np.isfinite(values)
        patterns: dict[bytes, list[int]] = {}
        for column, pattern in enumerate(np.ascontiguousarray(np.packbits(known, axis=0).T)):
            patterns.setdefault(pattern.tobytes(), []).append(column)
        width = max(1, STEP_VALUES // (max(self.count, len(values)) * self.model.effect.shape[1]))

        def tasks() -> Iterator[tuple[Array, Array, tuple[LinearModel, Array]]]:
            for columns in map(np.array, patterns.values()):
                rows = known[:, columns[0]]
                if among := self._among(rows):
                    for part in blocks(len(columns), width):
                        yield columns[part], values[:, columns[part]][rows], among

        return map_ahead(self._test, tasks())


def _bins(r_squared: Array, slack: float = 0.0) -> Array:
    return np.minimum((np.sqrt(r_squared) + slack) * BINS, BINS - 1).astype(np.intp)


def _p_values(observed: Array, null: Array) -> Array:
    """Return the share of the `null`, with the data as one more draw, that reaches each of `observed`."""
    reaching = len(null) - np.searchsorted(np.sort(null), observed - ROUNDING * np.abs(observed))
    return np.where(np.isfinite(observed), (1 + reaching) / (1 + len(null)), np.nan)


def column_effects(shuffles: SignFlips, value_blocks: Iterable[Array], n_columns: int) -> Effects:
    """Return the tests of one family of `n_columns` columns, which come in blocks of (n, some)."""
    columns, start = np.full((len(Coefficients._fields), n_columns), np.nan), 0
    largest, counts = np.zeros(shuffles.count), np.zeros(BINS)
    pooled = int(np.ceil(MOST_POOLED / max(n_columns, 1)))
    width = max(1, BLOCK_VALUES // len(shuffles.model.effect))
    for values in (whole[:, part] for whole in value_blocks for part in blocks(whole.shape[1], width)):
        for part in shuffles.parts(values):
            columns[:, start + part.columns] = part.found
            largest = np.maximum(largest, part.null.max(axis=1))
            null = part.null[:pooled, np.isfinite(part.found.r_squared)]
            counts += np.bincount(_bins(null, ROUNDING).ravel(), minlength=BINS)
        start += values.shape[1]
    weight, half_width, z, r_squared = columns
    reaching = np.cumsum(counts[::-1])[::-1][_bins(np.nan_to_num(r_squared))]
    p = np.where(np.isfinite(r_squared), (1 + reaching) / (1 + counts.sum()), np.nan)
    return Effects(weight, weight - half_width, weight + half_width, z, p, q_values(p), _p_values(r_squared, largest))


def graph_effects(shuffles: SignFlips, tangent: Array, ends: tuple[Array, ...], d: int) -> tuple[float, NodeEffects]:
    """Return the p-value of the whole graph, and the tests of its d nodes (20). `ends` are each column's nodes."""
    sums = np.zeros((1 + shuffles.count, d))  # the first row is the data's
    for part in shuffles.parts(tangent):
        touches = np.zeros((len(part.columns), d), np.float32)
        for end in ends:
            touches[np.arange(len(touches)), end[part.columns]] = 1
        sums[0] += np.nan_to_num(part.found.r_squared) @ touches
        sums[1:] += part.null @ touches
    tested, whole = sums.any(axis=0), sums.sum(axis=1)
    scores = (sums[:, tested] - sums[:, tested].mean(axis=0)) / np.maximum(sums[:, tested].std(axis=0), 1e-300)
    statistic = np.full(d, np.nan)
    statistic[tested] = scores[0]
    p = _p_values(statistic, scores[1:].ravel())
    nodes = NodeEffects(statistic, p, q_values(p), _p_values(statistic, scores[1:].max(axis=1, initial=-np.inf)))
    return float(_p_values(whole[:1], whole[1:])[0]) if tested.any() else np.nan, nodes
