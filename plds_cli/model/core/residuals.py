"""What the networks leave of each voxel."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.threads import for_blocks

MOST_PERSISTENT = 0.995


@dataclass(frozen=True)
class Residuals:
    sum_squares: Array  # (p,) of y - C x
    autocorrelation: Array  # (p,) of y - C x, at lag 1
    data_autocorrelation: Array  # (p,) of y


def lag_one(series: Array, timeline: Timeline) -> Array:
    """The least-squares AR(1) coefficient of each column, over pairs of observed volumes."""
    paired = np.zeros(len(series) - 1, series.dtype)
    paired[timeline.pairs - 1] = 1
    earlier = series[:-1] * paired[:, None]
    cross, energy = (np.einsum("tp,tp->p", earlier, other).astype(np.float64) for other in (series[1:], earlier))
    return np.clip(cross / np.maximum(energy, 1e-300), -MOST_PERSISTENT, MOST_PERSISTENT)


def residuals_of(data: Data, C: Array, states: Array) -> Residuals:
    Y, timeline = data.Y, data.timeline
    seen = (states * timeline.observed[:, None]).astype(Y.dtype)
    result = Residuals(*np.empty((3, len(C))))

    def visit(block: slice) -> None:
        left = Y[:, block] - seen @ C[block].T.astype(Y.dtype)
        result.sum_squares[block] = np.einsum("tp,tp->p", left, left)
        result.autocorrelation[block] = lag_one(left, timeline)
        result.data_autocorrelation[block] = lag_one(Y[:, block], timeline)

    for_blocks(visit, len(C), Y.size * (10 + C.shape[1]), 256)
    return result


def degrees_of_freedom(timeline: Timeline, d: int, cleaned: int) -> int:
    """Of a voxel's residual, after `cleaned` regressors of cleaning and d time courses."""
    return max(timeline.n_observed - cleaned - d, 1)
