"""What is compared between people: each scan's correlations, and the same in tangent space.

A node that a scan lacks has NaN in its row and its column.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.autocorrelation import usable_lags
from plds_cli.model.core.linear_algebra import fisher_z
from plds_cli.model.core.records import Array, PerScan, Progress, no_progress
from plds_cli.model.core.tangent import inverse_root, matrix_function
from plds_cli.model.graph.controls import choose_controls
from plds_cli.model.graph.estimates import Estimates
from plds_cli.model.graph.lags import OWN_LAGS, LagMatrix, TimeCourses
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.graph.scan import estimate_edges
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.threads import map_ahead

# Every correlation matrix is mixed with this much of the identity, so that even a short scan's has a logarithm. One
# amount serves all, as an amount that followed a scan's length would make groups differ by their length.
SHRINKAGE = 0.5
# Past this many values a study keeps three digits of each, which is a thousandth of how much people differ.
MOST_FLOAT32_VALUES = 2**22
# Fisher's z of a correlation of exactly 1 would be infinite.
MOST_CORRELATION = 1 - 1e-7


@dataclass(frozen=True)
class Connectomes:
    """A row for each scan, in half precision if the study is large. Pairs are in the order of `edge_indices`."""

    correlations: Array  # (scans, pairs) Fisher's z
    edges: Array  # (scans, 3 × pairs) the rows of `graph.tsv`: lagged weights, then same-volume ones as Fisher's z
    innovations: Array  # (scans, pairs) Fisher's z of the innovations' correlation, which checks a same-volume edge
    noise: Array  # (scans,) one minus the median node's correlation with its previous volume

    def mapped(self, function: Callable[[Array], Array]) -> "Connectomes":
        return Connectomes(*map(function, vars(self).values()))


def _fisher_z(courses: TimeCourses) -> Array:
    """Return (d, d), Fisher's z of the plain correlations of the observed volumes."""
    seen = courses.values[courses.timeline.observed]
    return fisher_z(seen - seen.mean(axis=0), MOST_CORRELATION)


def _noise(courses: TimeCourses) -> float:
    rows, variances = courses.timeline.pairs, courses.values[courses.timeline.observed].var(axis=0)
    steps = np.square(courses.values[rows] - courses.values[rows - 1]).sum(axis=0) / max(2 * len(rows), 1)
    return float(np.median(steps[variances > 0] / variances[variances > 0]))


def connectomes_of(
    scans: PerScan[TimeCourses], progress: Progress = no_progress, pooled: PooledEstimates | None = None
) -> Connectomes:
    """Return each scan's values, under the lags and controls of the whole study, and add them to `pooled`."""
    lags = usable_lags([scan.timeline for scan in scans], OWN_LAGS)
    controls = choose_controls(LagMatrix.of(scan, lags) for scan in scans)
    ordered, pairs = (edge_indices(len(controls.past), symmetric) for symmetric in (False, True))
    count = len(pairs[0])
    dtype = np.float32 if 5 * count * len(scans) <= MOST_FLOAT32_VALUES else np.float16
    correlations, edges, innovations = (np.empty((len(scans), width), dtype) for width in (count, 3 * count, count))
    found = Connectomes(correlations, edges, innovations, np.empty(len(scans), np.float32))

    def measure(scan: TimeCourses) -> tuple[Estimates, Array, float]:
        return estimate_edges(LagMatrix.of(scan, lags), controls), _fisher_z(scan), _noise(scan)

    for k, (estimates, z, noise) in enumerate(map_ahead(measure, scans)):
        lagged, instant = estimates.lagged.coefficient.value, estimates.instant.partial_correlation.value
        found.correlations[k], found.noise[k] = z[pairs], noise
        found.edges[k] = np.r_[lagged[ordered], instant[pairs]]
        found.innovations[k] = estimates.instant.innovation_correlation.value[pairs]
        if pooled:
            pooled.add(estimates, z)
        progress("Edges", k + 1, len(scans))
    return found


def _matrix(pairs: Array, d: int) -> Array:
    """Return the (d, d) correlation matrix with these `pairs`."""
    matrix, (later, earlier) = np.full((d, d), np.nan), edge_indices(d, symmetric=True)
    matrix[later, earlier] = matrix[earlier, later] = pairs
    np.fill_diagonal(matrix, np.where(np.isfinite(matrix).any(axis=0), 1, np.nan))
    return matrix


def _mean_row(rows: Iterable[Array], width: int) -> Array:
    """Return each column's mean over the rows that have it, or 0. One row is in memory at a time."""
    total, counts = np.zeros((2, width))
    for row in rows:
        total += np.nan_to_num(row)
        counts += np.isfinite(row)
    return total / np.maximum(counts, 1)


def mean_correlation(correlations: Array, d: int) -> Array:
    """Return the (d, d) correlation matrix at the mean of the Fisher's z of `Connectomes.correlations`."""
    return _matrix(np.tanh(_mean_row(correlations, correlations.shape[1])), d)


def _shrunk(correlations: Array) -> Array:
    return (1 - SHRINKAGE) * correlations + SHRINKAGE * np.eye(len(correlations))


class TangentSpace:
    """The tangent space (16) at a study's mean correlation matrix."""

    def __init__(self, mean: Array) -> None:
        # Means over different people need not fit together, so the eigenvalues are kept where shrinkage puts them.
        self.mean = matrix_function(_shrunk(np.nan_to_num(mean)), np.positive, SHRINKAGE)
        self.whitener = inverse_root(self.mean, SHRINKAGE)

    def _completed(self, matrix: Array, has: Array) -> Array:
        """Let the nodes that a scan lacks depend on the others as they do in the mean, so that they move nothing."""
        slopes = np.linalg.solve(self.mean[np.ix_(has, has)], self.mean[has])
        return self.mean + slopes.T @ (matrix - self.mean)[np.ix_(has, has)] @ slopes

    def coordinates(self, correlations: Array) -> Array:
        """Return a row with a coordinate for each pair, in the order of `edge_indices`."""
        matrix, has = _shrunk(correlations), np.isfinite(correlations.diagonal())
        matrix = matrix if has.all() else self._completed(matrix, has)
        logarithm = matrix_function(self.whitener @ matrix @ self.whitener, np.log, 1e-12)
        logarithm[np.isnan(correlations)] = np.nan
        return logarithm[edge_indices(len(matrix), symmetric=True)].astype(np.float32)


def tangent_coordinates(correlations: Array, d: int, progress: Progress = no_progress) -> Array:
    """Return (scans, pairs), the `correlations` of `Connectomes` in the tangent space at their mean."""
    mean = _mean_row((np.tanh(row, dtype=np.float32) for row in correlations), correlations.shape[1])
    space, result = TangentSpace(_matrix(mean, d)), np.empty(correlations.shape, np.float32)
    for k, row in enumerate(
        map_ahead(lambda row: space.coordinates(_matrix(np.tanh(row, dtype=np.float32), d)), correlations)
    ):
        result[k] = row
        progress("Tangent space", k + 1, len(result))
    return result
