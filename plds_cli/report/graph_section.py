"""What a page shows of a graph: the supported edges, or where there are no tests, the weights of A."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, Link, links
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


def tested_section(columns: dict[str, Array], names: Sequence[str], fdr: float) -> GraphSection:
    """`columns` are those of a graph.tsv, with nodes by number."""
    found, matrices = {key: values[columns["supported"] == 1] for key, values in columns.items()}, []
    for title, kind in (("Lagged edges", LAGGED), ("Same-volume edges", INSTANT)):
        if (own := found["kind"] == kind).any():
            matrix = np.zeros((len(names), len(names)))
            matrix[found["target"][own], found["source"][own]] = found["weight"][own]
            chart = charts.matrix_chart(matrix + matrix.T * (kind == INSTANT), directed=kind == LAGGED)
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
    return GraphSection(names, links(found), matrices, fdr, rows, int(np.isnan(columns["p"]).sum()))
