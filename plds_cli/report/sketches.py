"""Small drawings as inline SVG. A page may need hundreds, and each costs next to nothing."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.report.palette import NEGATIVE, POSITIVE

MOST_POINTS, MOST_EDGES = 600, 250


def polyline(values: Array) -> str:
    """Points in a box of 1000 × 100. A long series keeps the extremes of each stretch, so that spikes still show."""
    if len(values) > MOST_POINTS:
        starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
        values = np.column_stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]).ravel()
    heights = 97 - 94 * (values - values.min()) / (np.ptp(values) or 1)
    return " ".join(f"{x:.0f},{y:.1f}" for x, y in zip(np.linspace(0, 1000, len(values)), heights, strict=True))


def stretches(values: Array) -> list[tuple[float, float, int]]:
    """Left edge, width (both of 1000) and value of each stretch of equal values."""
    starts = np.r_[0, 1 + np.flatnonzero(np.diff(values))]
    widths, unit = np.diff(np.r_[starts, len(values)]), 1000 / len(values)
    return [(round(s * unit, 2), round(w * unit, 2), int(values[s])) for s, w in zip(starts, widths, strict=True)]


@dataclass(frozen=True)
class Edge:
    source: int
    target: int
    weight: float
    curve: str
    head: str
    width: float
    colour: str


@dataclass(frozen=True)
class Graph:
    """Nodes on a circle in a box from -250 to 250."""

    nodes: list[list[float]]
    radius: float
    edges: list[Edge]
    total: int  # edges, counting those too weak to be drawn


def strongest_edges(A: Array, count: int) -> Array:
    """(n, 2) target and source, weakest first."""
    strength = np.abs(A - np.diag(A.diagonal()))
    order = np.argsort(strength, axis=None, kind="stable")[-count:]
    return np.column_stack(np.unravel_index(order[strength.flat[order] > 0], A.shape))


def _points(*points: complex) -> str:
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def graph(A: Array) -> Graph:
    d = len(A)
    nodes, radius = -225j * np.exp(2j * np.pi * np.arange(d) / d) * (d > 1), min(19.0, 660 / d)
    drawn, edges = strongest_edges(A, MOST_EDGES), []
    for target, source in drawn:
        weight, start, end = A[target, source], nodes[source], nodes[target]
        width = (0.5 + 5 * abs(weight / A[tuple(drawn[-1])])) * min(1, radius / 12) ** 0.5
        bend = 0.75 * (start + end) / 2 + 0.12j * (end - start)  # opposite edges bend apart
        way = (end - bend) / abs(end - bend)
        tip = end - (radius + 1) * way
        base, wing = tip - (5 + 2 * width) * way, (2 + width) * 1j * way
        curve, shade = f"M{_points(start)} Q{_points(bend, base)}", POSITIVE if weight > 0 else NEGATIVE
        edges.append(
            Edge(source, target, weight, curve, _points(tip, base + wing, base - wing), round(width, 2), shade)
        )
    total = np.count_nonzero(A) - np.count_nonzero(A.diagonal())
    return Graph(np.column_stack([nodes.real, nodes.imag]).round(1).tolist(), radius, edges, int(total))
