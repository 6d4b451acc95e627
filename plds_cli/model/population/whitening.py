"""Each scan's correlations, relative to the study's mean. A node that a scan lacks has NaN in its row and column."""

import numpy as np

from plds_cli.model.core.records import Array, Progress, no_progress
from plds_cli.model.core.tangent import inverse_root, matrix_function
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.population.means import mean_over_gaps
from plds_cli.threads import map_ahead

# Every correlation matrix is mixed with this much of the identity, so that even a short scan's has a logarithm. One
# amount serves all, as an amount that followed a scan's length would make groups differ by their length.
SHRINKAGE = 0.5


def _matrix(pairs: Array, d: int) -> Array:
    """Return the (d, d) correlation matrix with these `pairs`."""
    matrix, (later, earlier) = np.full((d, d), np.nan), edge_indices(d, symmetric=True)
    matrix[later, earlier] = matrix[earlier, later] = pairs
    np.fill_diagonal(matrix, np.where(np.isfinite(matrix).any(axis=0), 1, np.nan))
    return matrix


def mean_correlation(correlations: Array, d: int) -> Array:
    """Return the (d, d) correlation matrix at the mean of the Fisher's z of `Connectomes.correlations`."""
    return _matrix(np.tanh(np.nan_to_num(mean_over_gaps(correlations))), d)


def _shrunk(correlations: Array) -> Array:
    return (1 - SHRINKAGE) * correlations + SHRINKAGE * np.eye(len(correlations))


class _Whitening:
    def __init__(self, mean: Array) -> None:
        # Means over different people need not fit together, so the eigenvalues are kept where shrinkage puts them.
        self.mean = matrix_function(_shrunk(np.nan_to_num(mean)), np.positive, SHRINKAGE)
        self.whitener = inverse_root(self.mean, SHRINKAGE)

    def _completed(self, matrix: Array, has: Array) -> Array:
        """Let the nodes that a scan lacks depend on the others as they do in the mean, so that they move nothing."""
        slopes = np.linalg.solve(self.mean[np.ix_(has, has)], self.mean[has])
        return self.mean + slopes.T @ (matrix - self.mean)[np.ix_(has, has)] @ slopes

    def coordinates(self, correlations: Array, logarithm: bool) -> Array:
        """Return a row with a coordinate for each pair, in the order of `edge_indices`."""
        matrix, has = _shrunk(correlations), np.isfinite(correlations.diagonal())
        matrix = self.whitener @ (matrix if has.all() else self._completed(matrix, has)) @ self.whitener
        matrix = matrix_function(matrix, np.log, 1e-12) if logarithm else matrix
        matrix[np.isnan(correlations)] = np.nan
        return matrix[edge_indices(len(matrix), symmetric=True)].astype(np.float32)


def whitened_coordinates(
    correlations: Array, d: int, progress: Progress = no_progress, logarithm: bool = False
) -> Array:
    """Return (scans, pairs), the `correlations` of `Connectomes`, whitened (16) by their mean.

    With the `logarithm` they are in tangent space, which predicts better. But it turns a scan's noise into a bias, so
    that scans of different lengths differ, and no test may use it.
    """
    mean = np.nan_to_num(mean_over_gaps(np.tanh(row, dtype=np.float32) for row in correlations))
    whitening, result = _Whitening(_matrix(mean, d)), np.empty(correlations.shape, np.float32)

    def coordinates(row: Array) -> Array:
        return whitening.coordinates(_matrix(np.tanh(row, dtype=np.float32), d), logarithm)

    for k, row in enumerate(map_ahead(coordinates, correlations)):
        result[k] = row
        progress("Whitening", k + 1, len(result))
    return result
