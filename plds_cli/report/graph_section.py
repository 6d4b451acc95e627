"""What a page shows of a graph: the supported edges, or where there are no tests, the weights of A."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, Link, links
from plds_cli.report import graph_drawing, sketches
from plds_cli.report.stills import Outline

MOST_ROWS, MOST_PLOTS = 500, 60
KINDS = {LAGGED: "lagged", INSTANT: "same volume"}


@dataclass(frozen=True)
class GraphSection:
    names: Sequence[str]
    links: list[Link]  # less those that touch an artefact
    aside: Array  # (d,) the artefacts
    fdr: float | None = None  # None without tests
    rows: list[dict[str, Any]] = field(default_factory=list)
    total: int = 0  # supported edges, with those set aside
    untested: int = 0

    @cached_property
    def order(self) -> list[int]:
        return graph_drawing.seriation(self.links, self.aside).tolist()

    @property
    def circle(self) -> graph_drawing.Drawing:
        return graph_drawing.on_circle(self.links, np.array(self.order))

    @property
    def named(self) -> bool:
        """Whether the nodes have names that say more than their numbers."""
        return not self.names[0].startswith("PLDS_")

    def on_brain(self, outline: Outline) -> graph_drawing.Drawing:
        return graph_drawing.on_brain(self.links, outline.places)

    @property
    def matrices(self) -> list[dict[str, Any]]:
        """For each kind of edge, its cells as (column, row, link), in the order of the circle."""
        place, found = np.argsort(self.order).tolist(), []
        for kind in KINDS:
            own = [link for link in self.links if link.kind == kind]
            cells = [(place[link.source], place[link.target], link) for link in own]
            cells += [(row, column, link) for column, row, link in cells if kind == INSTANT]
            if own:
                found.append({"kind": kind, "cells": cells, "top": max(abs(link.weight) for link in own) or 1})
        return found


def untested_section(A: Array, names: Sequence[str]) -> GraphSection:
    kept = [Link(int(j), int(i), float(A[i, j])) for i, j in np.argwhere(A) if i != j]
    return GraphSection(names, kept, np.zeros(len(A), bool), total=len(kept))


def _clearest(columns: dict[str, Array], count: int) -> Array:
    supported = np.flatnonzero(columns["supported"])
    return supported[np.argsort(-np.abs(columns["z"][supported]), kind="stable")][:count]


def tested_section(columns: dict[str, Array], names: Sequence[str], fdr: float, artefacts: Array) -> GraphSection:
    """`columns` are those of a graph.tsv, with nodes by number."""
    marked, supported = artefacts[columns["source"]] | artefacts[columns["target"]], columns["supported"] == 1
    rows = [
        {key: values[k].item() for key, values in columns.items()}
        | {"kind": KINDS[columns["kind"][k]], "aside": bool(marked[k])}
        for k in sorted(_clearest(columns, len(marked)), key=marked.__getitem__)[:MOST_ROWS]
    ]
    drawn = links({key: values[supported & ~marked] for key, values in columns.items()})
    return GraphSection(names, drawn, artefacts, fdr, rows, int(supported.sum()), int(np.isnan(columns["p"]).sum()))


def subject_plots(
    columns: dict[str, Array],
    names: Sequence[str],
    weights: Array,
    places: Array,
    levels: Sequence[str],
    paired: Sequence[str] | None = None,
) -> list[dict[str, Any]]:
    """For each supported edge, the clearest first, the subjects' own `weights` (rows, edges) against `places`."""
    return [
        {
            "title": (" → " if columns["kind"][k] == LAGGED else " – ").join(
                names[columns[end][k]] for end in ("source", "target")
            ),
            "weight": float(columns["weight"][k]),
            "q": float(columns["q"][k]),
            "plot": sketches.dots(
                places[known], weights[known, k], levels, paired and np.array(paired)[known].tolist()
            ),
        }
        for k in _clearest(columns, MOST_PLOTS)
        if (known := np.isfinite(weights[:, k])).any()
    ]
