"""The graphs of a group, as tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.model.comparison.retest import has_retest, icc
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, Edges, Graph, correlation_columns, edge_counts, edge_indices
from plds_cli.model.population.connectomes import Connectomes
from plds_cli.model.population.means import mean_over_gaps
from plds_cli.results import names
from plds_cli.results.fit_folder import write_edges, write_graph
from plds_cli.results.study import Outcome
from plds_cli.results.text import write_blocks, write_columns


@dataclass(frozen=True)
class Population:
    graph: Graph
    correlations: Edges
    connectomes: Connectomes
    zmaps: Array
    icc: Array | None  # of each edge's unshrunk weight, in the order of the graph's rows; None without a retest
    correlation_icc: Array | None
    artefacts: Array  # (d,) the networks that most scans label so
    subjects: list[str]  # of each scan

    def summary(self) -> dict[str, Any]:
        kinds, medians = self.graph.columns()["kind"], {}
        for kind in (LAGGED, INSTANT) if self.icc is not None else ():
            known = self.icc[(kinds == kind) & np.isfinite(self.icc)] if self.icc is not None else []
            medians[kind] = np.median(known) if len(known) else None
        return {"n_subjects": len(set(self.subjects)), **edge_counts(self.graph), "median_icc": medians}


def write_population(folder: Path, population: Population, labels: list[str]) -> None:
    retest = {} if population.icc is None else {"icc": population.icc}
    write_edges(folder, population.graph.columns() | retest, labels, population.artefacts)
    pairs = edge_indices(len(labels), symmetric=True)
    tests = {name: values[pairs] for name, values in vars(population.correlations).items()}
    retest = {} if population.correlation_icc is None else {"icc": population.correlation_icc}
    columns = correlation_columns(len(labels), tests, population.graph.fdr) | retest
    write_edges(folder, columns, labels, population.artefacts, names.CORRELATIONS)


def write_graphs(folder: Path, graphs: Array, scans: list[Outcome], labels: list[str]) -> None:
    """`graphs` is (scans, d, d)."""
    weights = graphs.reshape(len(graphs), -1)
    sources, targets = np.tile(labels, len(labels)).tolist(), np.repeat(labels, len(labels)).tolist()
    parts = (
        [*([scan[key]] * len(own) for key in ("name", "subject", "session")), sources, targets, own]
        for scan, own in zip(scans, weights, strict=True)
    )
    write_blocks(folder / names.EDGES, ["scan", "subject", "session", "source", "target", "weight"], parts)
    write_graph(folder / names.MEAN_GRAPH, mean_over_gaps(graphs), labels)
    if has_retest(subjects := [scan["subject"] for scan in scans]):
        columns = {
            "icc": icc(weights, subjects),
            "mean": mean_over_gaps(weights),
            "nonzero": mean_over_gaps(np.abs(np.sign(weights))),
        }
        write_columns(folder / names.ICC, {"source": sources, "target": targets, **columns})
