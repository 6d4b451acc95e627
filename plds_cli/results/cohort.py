"""The graphs of a group, as tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.comparison.retest import has_retest, icc
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, Graph, edge_counts
from plds_cli.results import names
from plds_cli.results.fit_folder import write_edges, write_graph
from plds_cli.results.study import Outcome
from plds_cli.results.text import write_columns, write_rows


@dataclass(frozen=True)
class Population:
    graph: Graph
    zmaps: Array
    icc: Array | None  # of each edge's unshrunk weight, in the order of the graph's rows; None without a retest
    artefacts: Array  # (d,) the networks that most scans label so
    subjects: int

    def summary(self) -> dict[str, Any]:
        kinds, medians = self.graph.columns()["kind"], {}
        for kind in (LAGGED, INSTANT) if self.icc is not None else ():
            known = self.icc[(kinds == kind) & np.isfinite(self.icc)] if self.icc is not None else []
            medians[kind] = np.median(known) if len(known) else None
        return {"n_subjects": self.subjects, **edge_counts(self.graph), "median_icc": medians}


def write_population(folder: Path, population: Population, labels: list[str]) -> None:
    retest = {} if population.icc is None else {"icc": population.icc}
    write_edges(folder, population.graph.columns() | retest, labels, population.artefacts)


def write_graphs(folder: Path, graphs: Array, scans: list[Outcome], labels: list[str]) -> None:
    """`graphs` is (scans, d, d)."""
    weights = graphs.reshape(len(graphs), -1)
    sources, targets = np.tile(labels, len(labels)).tolist(), np.repeat(labels, len(labels)).tolist()
    rows = (
        (scan["name"], scan["subject"], scan["session"], *edge)
        for scan, own in zip(scans, weights, strict=True)
        for edge in zip(sources, targets, own.tolist(), strict=True)
    )
    write_rows(folder / names.EDGES, ["scan", "subject", "session", "source", "target", "weight"], rows)
    write_graph(folder / names.MEAN_GRAPH, graphs.mean(axis=0), labels)
    if has_retest(subjects := [scan["subject"] for scan in scans]):
        columns = {"icc": icc(weights, subjects), "mean": weights.mean(axis=0), "nonzero": (weights != 0).mean(axis=0)}
        write_columns(folder / names.ICC, {"source": sources, "target": targets, **columns})
