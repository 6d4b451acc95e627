"""The graph of one scan."""

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.graph.direction import heavy_tailed, likely_order, skew_scores
from plds_cli.model.graph.instant import instant_edges
from plds_cli.model.graph.lagged import input_basis, lagged_edges
from plds_cli.model.graph.noise import measurement_noise
from plds_cli.model.graph.records import Graph
from plds_cli.threads import threaded_blas


def standardised(series: Array, timeline: Timeline) -> Array:
    """Zero where censored."""
    seen = series[timeline.observed]
    return (series - seen.mean(axis=0)) / np.maximum(seen.std(axis=0), 1e-300) * timeline.observed[:, None]


def direction_evidence(series: Array, timeline: Timeline) -> tuple[Array, Array]:
    """The skew scores, and the pairs in which they cannot be trusted. A task's blocks have a skew of their own."""
    basis = input_basis(timeline, 0, timeline.observed)
    series = standardised(series - basis @ (basis.T @ series), timeline)
    return skew_scores(series, timeline.observed), heavy_tailed(series, timeline.observed)


def graph_of(series: Array, timeline: Timeline, cleaned: int, fdr: float) -> Graph:
    """`series` must owe nothing to A, or its edges would confirm themselves. Cleaning took `cleaned` regressors."""
    series = standardised(series, timeline)
    with threaded_blas(series.size * series.shape[1]):
        noise = measurement_noise(series, timeline)
        lagged = lagged_edges(series, timeline, cleaned, noise)
        instant = instant_edges(series, timeline, cleaned, noise, lagged)
        scores, doubtful = direction_evidence(series, timeline)
    return Graph(lagged, instant, likely_order(scores, doubtful, instant.z), fdr, scores, doubtful)
