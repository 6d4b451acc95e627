"""The page of `plds states`."""

import numpy as np

from plds_cli.report import charts, sketches
from plds_cli.report.html import render
from plds_cli.results.states import States

MOST_DRAWN, MOST_RUNS = 12, 24


def states_page(title: str, result: States, warnings: list[str]) -> bytes:
    estimate, timeline, d = result.estimate, result.timeline, len(result.series)
    shown = np.where(timeline.observed, result.labels + 1, 0)
    runs = timeline.runs if len(timeline.runs) <= MOST_RUNS else [slice(None)]
    panels = []
    for graph, covariance in list(zip(estimate.graphs, estimate.covariances, strict=True))[:MOST_DRAWN]:
        sd = np.sqrt(covariance.diagonal())
        correlation = charts.matrix_chart(covariance / np.outer(sd, sd), result.series, directed=False, top=1.0)
        top = np.abs(estimate.graphs[:, :, :d] * (1 - np.eye(d))).max() if graph.size else None
        panels.append((charts.matrix_chart(graph[:, :d], result.series, top=top) if graph.size else None, correlation))
    return render(
        "states.html",
        title=title,
        warnings=warnings,
        result=result,
        ribbons=[sketches.stretches(shown[run]) for run in runs],
        chains=[sketches.stretches(labels + 1) for labels in estimate.chains],
        certainty=sketches.polyline(estimate.probabilities.max(axis=1)),
        least_certainty=float(estimate.probabilities.max(axis=1).min()),
        occupancy=list(
            zip(*(np.asarray(column).tolist() for column in result.occupancy_table().values()), strict=True)
        ),
        held_out=[list(row.values()) for row in result.held_out_table()],
        transitions=[[k, *row] for k, row in enumerate(result.transitions.tolist())],
        panels=panels,
    )
