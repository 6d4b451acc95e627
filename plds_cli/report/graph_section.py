"""What a page shows of a graph: the supported edges, or where there are no tests, the weights of A."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import LAGGED, Graph, Link
from plds_cli.report import charts, sketches

MOST_ROWS = 500


@dataclass(frozen=True)
class GraphSection:
    names: Sequence[str]
    links: list[Link]
    matrices: list[tuple[str, Any]]  # each figure with its description
    fdr: float | None = None  # None without tests
    rows: list[list[Any]] = field(default_factory=list)
    untested: int = 0

    @property
    def drawing(self) -> sketches.Drawing:
        return sketches.graph(self.links, len(self.names))


def untested_section(A: Array, names: Sequence[str]) -> GraphSection:
    return GraphSection(names, sketches.weights_of(A), [("The matrix A", charts.matrix_chart(A))])


def tested_section(graph: Graph, names: Sequence[str]) -> GraphSection:
    found, matrices = graph.supported(), []
    for title, edges in (("Lagged edges", graph.lagged), ("Same-volume edges", graph.instant)):
        if (shown := edges.q <= graph.fdr).any():
            chart = charts.matrix_chart(np.where(shown, edges.weight, 0), directed=edges is graph.lagged)
            chart.axes[0].set_title(title)
            matrices.append((title, chart))
    rows = [
        [
            names[found["source"][k]],
            names[found["target"][k]],
            "lagged" if found["kind"][k] == LAGGED else "same volume",
            *(float(found[key][k]) for key in ("weight", "low", "high", "q", "direction")),
        ]
        for k in np.argsort(-np.abs(found["z"]), kind="stable")[:MOST_ROWS]
    ]
    return GraphSection(names, graph.links(), matrices, graph.fdr, rows, int(np.isnan(graph.columns()["p"]).sum()))
