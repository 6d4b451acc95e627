"""Small drawings as inline SVG. A page may need hundreds, and each costs next to nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import LAGGED, Link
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
    link: Link
    curve: str
    head: str
    width: float
    colour: str


@dataclass(frozen=True)
class Drawing:
    """Nodes on a circle in a box from -250 to 250."""

    nodes: list[list[float]]
    radius: float
    edges: list[Edge]
    total: int  # edges, counting those too weak to be drawn


def _points(*points: complex) -> str:
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def weights_of(A: Array) -> list[Link]:
    """The weights that the lasso kept, for a fit without tests."""
    return [Link(int(j), int(i), float(A[i, j])) for i, j in np.argwhere(A) if i != j]


def strongest(links: list[Link], count: int) -> list[Link]:
    """Weakest first."""
    return sorted(links, key=lambda link: abs(link.weight))[-count:]


def graph(links: list[Link], d: int) -> Drawing:
    nodes, radius = -225j * np.exp(2j * np.pi * np.arange(d) / d) * (d > 1), min(19.0, 660 / d)
    drawn, edges = strongest(links, MOST_EDGES), []
    for link in drawn:
        start, end = nodes[link.source], nodes[link.target]
        width = (0.5 + 5 * abs(link.weight / drawn[-1].weight)) * min(1, radius / 12) ** 0.5
        bend = 0.75 * (start + end) / 2 + 0.2j * (end - start) * (link.kind == LAGGED)  # opposite edges bend apart
        way = (end - bend) / abs(end - bend)
        tip = end - (radius + 1) * way
        base, wing = (tip - (5 + 2 * width) * way, (2 + width) * 1j * way) if link.arrow else (end, 0)
        curve, head = f"M{_points(start)} Q{_points(bend, base)}", _points(tip, base + wing, base - wing) * link.arrow
        edges.append(Edge(link, curve, head, round(width, 2), POSITIVE if link.weight > 0 else NEGATIVE))
    return Drawing(np.column_stack([nodes.real, nodes.imag]).round(1).tolist(), radius, edges, len(links))


@dataclass(frozen=True)
class Dots:
    """Values against an effect, in a box of 300 × 170."""

    points: list[tuple[float, float]]
    lines: list[str]  # that join each subject's points
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def dots(places: Array, values: Array, levels: Sequence[str], subjects: Sequence[str] | None) -> Dots:
    def axis(data: Array, start: float, stop: float, margin: float) -> Callable[[Any], Any]:
        span = float(np.ptp(data)) or 1.0
        return lambda x: np.round(
            start + (stop - start) * (x - data.min() + margin * span) / (span * (1 + 2 * margin)), 1
        )

    across, up = axis(places, 45, 295, 0.5 / max(len(levels) - 1, 1) if levels else 0.05), axis(values, 145, 5, 0.05)
    scatter = np.random.default_rng(0).uniform(-0.15, 0.15, len(places)) * (bool(levels) and not subjects)
    points = list(zip(across(places + scatter).tolist(), up(values).tolist(), strict=True))
    lines = [
        " ".join(
            f"{x},{y}"
            for x, y in sorted(point for point, own in zip(points, subjects or [], strict=True) if own == subject)
        )
        for subject in dict.fromkeys(subjects or [])
    ]
    x_ticks = list(enumerate(levels)) or [(x, f"{x:.3g}") for x in (places.min(), places.max())]
    y_ticks = [
        y
        for y in (values.min(), 0.0, values.max())
        if y or values.min() < -0.1 * np.ptp(values) < 0.1 * np.ptp(values) < values.max()
    ]
    return Dots(
        points, lines, [(float(across(x)), text) for x, text in x_ticks], [(float(up(y)), f"{y:.2f}") for y in y_ticks]
    )
