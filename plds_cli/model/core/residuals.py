"""What the networks leave of each voxel."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.threads import cached_width, for_blocks, map_blocks

MOST_PERSISTENT = 0.995


@dataclass(frozen=True)
class Residuals:
    sum_squares: Array  # (p,) of y - C x
    autocorrelation: Array  # (p,) of y - C x, at lag 1
    data_autocorrelation: Array  # (p,) of y


def _lag_one(series: Array, sum_squares: Array, timeline: Timeline) -> Array:
    """Return each column's AR(1) coefficient, from sums over all rows less those few that begin no pair."""
    odd = timeline.unpaired
    ends, following = series[odd[:-1]], series[odd[:-1] + 1]
    cross = np.einsum("tp,tp->p", series[:-1], series[1:]) - np.einsum("tp,tp->p", ends, following)
    energy = sum_squares - np.einsum("tp,tp->p", series[odd], series[odd])
    floor = np.finfo(series.dtype).eps * sum_squares.astype(np.float64) + 1e-300
    return np.clip(cross / np.maximum(energy, floor), -MOST_PERSISTENT, MOST_PERSISTENT)


def lag_one(series: Array, timeline: Timeline) -> Array:
    """The least-squares AR(1) coefficient of each column, over pairs of observed volumes."""
    seen = series * timeline.observed[:, None]
    return _lag_one(seen, np.einsum("tp,tp->p", seen, seen), timeline)


def residuals_of(data: Data, C: Array, states: Array) -> Residuals:
    Y, timeline, sum_squares = data.Y, data.timeline, data.sum_squares
    seen = (states * timeline.observed[:, None]).astype(Y.dtype)
    result = Residuals(*np.empty((3, len(C))))

    def visit(block: slice) -> None:
        left = seen @ C[block].T.astype(Y.dtype, copy=False)
        np.subtract(Y[:, block], left, out=left)
        result.sum_squares[block] = np.einsum("tp,tp->p", left, left)
        result.autocorrelation[block] = _lag_one(left, result.sum_squares[block], timeline)
        result.data_autocorrelation[block] = _lag_one(Y[:, block], sum_squares[block], timeline)

    for_blocks(visit, len(C), Y.size * (10 + C.shape[1]), cached_width(len(Y)))
    return result


def residual_squares(data: Data, C: Array, states: Array) -> Array:
    """Return the `sum_squares` of `residuals_of` alone, in half the time."""
    seen = (states * data.timeline.observed[:, None]).astype(data.Y.dtype)

    def visit(block: slice) -> Array:
        left = seen @ C[block].T.astype(seen.dtype, copy=False)
        left -= data.Y[:, block]
        return np.asarray(np.einsum("tp,tp->p", left, left), float)

    return np.concatenate(list(map_blocks(visit, len(C), data.Y.size * C.shape[1], cached_width(len(seen)))))


def degrees_of_freedom(timeline: Timeline, d: int, cleaned: int) -> int:
    """Return the degrees of freedom of a voxel's residual, after `cleaned` regressors and d time courses."""
    return max(timeline.n_observed - cleaned - d, 1)
