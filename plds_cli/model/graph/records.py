"""Tested edges. Every matrix is indexed [target, source], like A, and holds NaN where nothing was tested."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from plds_cli.model.core.records import Array

LAGGED, INSTANT, CORRELATION = "lagged", "instant", "correlation"
TEST_COLUMNS, PLAIN_COLUMNS = ("weight", "low", "high", "z", "p", "q"), ("p_plain", "q_plain")
# Under this confidence in its direction, an edge gets no arrow.
ARROW = 0.9


@lru_cache(4)
def edge_indices(d: int, symmetric: bool) -> tuple[Array, ...]:
    """Return the targets and the sources of every edge of one kind, in the order of the rows of `graph.tsv`."""
    ends = np.tril_indices(d, -1) if symmetric else np.nonzero(~np.eye(d, dtype=bool))[::-1]
    for end in ends:
        end.flags.writeable = False  # every caller gets these same arrays
    return ends


@dataclass(frozen=True)
class Edges:
    """The edges of one kind. False discoveries are controlled within each kind."""

    weight: Array
    least: Array  # what is left of the weight under the hardest of its checks; the test is of this
    low: Array
    high: Array
    z: Array
    p: Array
    q: Array
    error: Array | None = None  # of the weight, as Fisher's z if it is a correlation. Fits before 0.5 lack the rest.
    dof: Array | None = None
    p_plain: Array | None = None  # the ordinary test of the weight alone
    q_plain: Array | None = None
    hardest: Array | None = None  # which check that is, from 1, or 0 for the weight itself

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """The same tests, with the estimates on another scale."""
        return replace(self, **{name: function(getattr(self, name)) for name in ("weight", "least", "low", "high")})


@dataclass(frozen=True)
class Link:
    """An edge to draw."""

    source: int
    target: int
    weight: float
    kind: str = LAGGED
    arrow: bool = True

    @property
    def lead(self) -> bool:
        return self.kind == LAGGED and self.arrow

    @property
    def echo(self) -> bool:
        """Whether it is a lagged edge whose source was not shown to come first."""
        return self.kind == LAGGED and not self.arrow


@dataclass(frozen=True)
class Graph:
    lagged: Edges
    instant: Edges
    order: Array  # the confidence that the source drives the target within a volume, and not the reverse
    fdr: float
    skew: Array  # the z of the evidence behind `order`
    doubtful: Array  # where that evidence cannot be trusted
    lead: Array | None = None  # the confidence that the source comes first; None in the fits of release 0.2
    overlap: Array | None = None  # of the two nodes' maps, from 0 to 1; None in the fits of releases before 0.4
    same_data: bool = True  # whether the maps were estimated from the data under test, so that their overlap counts

    @property
    def allows_for_overlap(self) -> bool:
        return self.same_data and self.overlap is not None and bool(self.overlap.sum() > len(self.overlap) + 1e-6)

    def columns(self) -> dict[str, Array]:
        """The rows of `graph.tsv`, with nodes by number: lagged edges, then same-volume ones in the likelier order."""
        d = len(self.order)
        later, earlier = edge_indices(d, True)
        forward = self.order[later, earlier] >= 0.5
        places = edge_indices(d, False), (np.where(forward, later, earlier), np.where(forward, earlier, later))
        (target, source), counts = np.hstack(places), [len(place[0]) for place in places]
        columns = {"source": source, "target": target, "kind": np.repeat([LAGGED, INSTANT], counts)}

        def of_both(name: str) -> Array:
            return np.concatenate([getattr(self.lagged, name)[places[0]], getattr(self.instant, name)[places[1]]])

        columns |= {name: of_both(name) for name in TEST_COLUMNS}
        lead = np.full((d, d), np.nan) if self.lead is None else self.lead
        direction = np.r_[lead[places[0]], self.order[places[1]]]
        columns |= {"supported": (columns["q"] <= self.fdr).astype(int), "direction": direction}
        columns |= {} if self.overlap is None else {"overlap": self.overlap[target, source]}
        return columns | {name: of_both(name) for name in PLAIN_COLUMNS if self.lagged.p_plain is not None}

    def supported(self) -> dict[str, Array]:
        columns = self.columns()
        return {name: values[columns["supported"] == 1] for name, values in columns.items()}


def undirected_columns(places: Array, kinds: Array, tests: Mapping[str, Array], fdr: float) -> dict[str, Array]:
    """Return the columns of a `graph.tsv` whose rows say nothing of direction. `places` are targets and sources."""
    columns = {"source": places[1], "target": places[0], "kind": kinds} | {name: tests[name] for name in TEST_COLUMNS}
    return columns | {"supported": (tests["q"] <= fdr).astype(int), "direction": np.full(len(kinds), 0.5)}


def correlation_columns(d: int, tests: Mapping[str, Array], fdr: float) -> dict[str, Array]:
    """Return the columns of `correlations.tsv`, from `tests` in the order of `edge_indices`."""
    places = np.array(edge_indices(d, symmetric=True))
    return undirected_columns(places, np.full(places.shape[1], CORRELATION), tests, fdr)


def plain_only(columns: Mapping[str, Array], fdr: float) -> Array:
    """Return, for each row, whether the plain test alone supports it."""
    return np.asarray((columns.get("q_plain", columns["q"]) <= fdr) & (columns["supported"] != 1))


def edge_counts(graph: Graph) -> dict[str, int]:
    """Return how many edges are supported, in all and of each kind, and how many of the lagged ones are leads."""
    columns = graph.columns()
    rows = {name: columns[name][columns["supported"] == 1] for name in ("kind", "direction")}
    lagged = rows["kind"] == LAGGED
    return {
        "edges": len(lagged),
        f"{LAGGED}_edges": int(lagged.sum()),
        f"{INSTANT}_edges": int((~lagged).sum()),
        "leads": int((rows["direction"][lagged] >= ARROW).sum()),
        "plain_only_edges": int(plain_only(columns, graph.fdr).sum()),
    }


def touches(columns: Mapping[str, Array], nodes: Array) -> Array:
    """Return, for each row, whether either of its ends is among the `nodes`, which are (d,) flags."""
    return nodes[columns["source"]] | nodes[columns["target"]]


def links(columns: dict[str, Array]) -> list[Link]:
    """Return the rows as edges to draw. A lagged row of release 0.2 has no direction, and keeps the arrow it had."""
    rows = zip(*(columns[key] for key in ("source", "target", "weight", "kind", "direction")), strict=True)
    return [Link(int(s), int(t), float(w), str(kind), not sure < ARROW) for s, t, w, kind, sure in rows]
