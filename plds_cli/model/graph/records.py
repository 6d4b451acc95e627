"""Tested edges. Every matrix is indexed [target, source], like A, and holds NaN where nothing was tested."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from plds_cli.model.core.records import Array

LAGGED, INSTANT = "lagged", "instant"
# Under this confidence in its direction, a same-volume edge gets no arrow.
ARROW = 0.9
# With fewer effective degrees of freedom than this, their own estimate is too rough for a p-value to mean anything.
LEAST_FREEDOM = 10


def adjusted(p: Array) -> Array:
    """The q-values of Benjamini and Hochberg (1995), among the entries that are not NaN.

    This is `scipy.stats.false_discovery_control`, whose import would take as long as a whole fit.
    """
    order = np.argsort(p)[: np.isfinite(p).sum()]
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return q


def normal_score(t: Array, freedom: Array | float) -> Array:
    """The z with the tail area of Student's t. Where that underflows, Wallace's (1959) approximation."""
    from scipy.special import ndtri, stdtr

    tail = stdtr(freedom, -np.abs(t))
    return np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), np.sqrt(freedom * np.log1p(np.square(t) / freedom)))


def family(d: int, symmetric: bool) -> tuple[Array, ...]:
    """The targets and sources of one kind's tests."""
    return np.tril_indices(d, -1) if symmetric else np.nonzero(~np.eye(d, dtype=bool))[::-1]


@dataclass(frozen=True)
class Edges:
    """The edges of one kind. False discoveries are controlled within each kind."""

    weight: Array
    least: Array  # what is left of the weight once a known artefact is allowed for; the test is of this
    low: Array
    high: Array
    z: Array
    p: Array
    q: Array

    @classmethod
    def tested(cls, weight: Array, rival: Array, error: Array, freedom: Array | float, symmetric: bool) -> Self:
        """The truth may be anywhere from `weight` to `rival`. The interval reaches from the end nearer to zero."""
        from scipy.special import stdtr, stdtrit

        least = np.clip(rival, np.minimum(weight, 0), np.maximum(weight, 0))
        error = np.where(np.eye(len(weight), dtype=bool), np.nan, error)
        half, t = stdtrit(freedom, 0.975) * error, least / error
        p, q, tests = 2 * stdtr(freedom, -np.abs(t)), np.full(weight.shape, np.nan), family(len(weight), symmetric)
        q[tests] = adjusted(p[tests])
        low, high = np.minimum(weight, least) - half, np.maximum(weight, least) + half
        return cls(weight, least, low, high, normal_score(t, freedom), p, np.fmin(q, q.T) if symmetric else q)

    @classmethod
    def untested(cls, d: int) -> Self:
        return cls(*np.full((len(fields(cls)), d, d), np.nan))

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


@dataclass(frozen=True)
class Graph:
    lagged: Edges
    instant: Edges
    order: Array  # the confidence that the source drives the target within a volume, and not the reverse
    fdr: float
    skew: Array  # the z of the evidence behind `order`
    doubtful: Array  # where that evidence cannot be trusted

    def columns(self) -> dict[str, Array]:
        """The rows of `graph.tsv`, with nodes by number: lagged edges, then same-volume ones in the likelier order."""
        d = len(self.order)
        later, earlier = family(d, True)
        forward = self.order[later, earlier] >= 0.5
        places = family(d, False), (np.where(forward, later, earlier), np.where(forward, earlier, later))
        (target, source), counts = np.hstack(places), [len(place[0]) for place in places]
        columns = {"source": source, "target": target, "kind": np.repeat([LAGGED, INSTANT], counts)}
        for name in ("weight", "low", "high", "z", "p", "q"):
            columns[name] = np.r_[getattr(self.lagged, name)[places[0]], getattr(self.instant, name)[places[1]]]
        direction = np.r_[np.full(counts[0], np.nan), self.order[places[1]]]
        return columns | {"supported": (columns["q"] <= self.fdr).astype(int), "direction": direction}

    def supported(self) -> dict[str, Array]:
        columns = self.columns()
        return {name: values[columns["supported"] == 1] for name, values in columns.items()}


def links(columns: dict[str, Array]) -> list[Link]:
    rows = zip(*(columns[key] for key in ("source", "target", "weight", "kind", "direction")), strict=True)
    return [Link(int(s), int(t), float(w), str(kind), not sure < ARROW) for s, t, w, kind, sure in rows]
