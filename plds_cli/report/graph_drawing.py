"""The geometry of a graph's drawings: on a circle, and on the brain."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import LAGGED, Link
from plds_cli.report.palette import NEGATIVE, POSITIVE

RING = 225  # the circle's radius
CLEAR_EDGES = 60  # the strongest so many are drawn in full, and the rest faintly until one of their nodes is chosen
MOST_EDGES = 1500


@dataclass(frozen=True)
class Edge:
    link: Link
    curve: str
    head: str
    width: float
    colour: str
    faint: bool


@dataclass(frozen=True)
class Drawing:
    nodes: list[tuple[float, float]]
    radius: float
    edges: list[Edge]


def _points(*points: complex) -> str:
    return " ".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)


def seriation(links: list[Link], aside: Array) -> Array:
    """An order of the nodes in which linked ones are near: by their angle in the graph's spectral embedding.

    Nodes without edges follow, and those that are set `aside` come last.
    """
    weights = np.zeros((len(aside), len(aside)))
    for link in links:
        weights[[link.source, link.target], [link.target, link.source]] += abs(link.weight)
    linked, angles = weights.any(axis=0), np.full(len(aside), 4.0)
    if linked.sum() > 3:
        weights = weights[linked][:, linked]
        weights += 0.1 * weights.mean()  # this joins the graph's separate parts
        scale = weights.sum(axis=0) ** -0.5
        vectors = np.linalg.eigh(scale[:, None] * weights * scale)[1]
        angles[linked] = np.arctan2(vectors[:, -2], vectors[:, -3])
    return np.lexsort((angles, ~linked, aside))


def _drawing(links: list[Link], nodes: Array, radius: float, pull: float) -> Drawing:
    drawn, edges = sorted(links, key=lambda link: (not link.echo, abs(link.weight)))[-MOST_EDGES:], []
    top = max((abs(link.weight) for link in drawn), default=0) or 1
    for rank, link in enumerate(drawn):
        start, end = nodes[link.source], nodes[link.target]
        width = (0.7 + 4 * abs(link.weight / top)) * min(1, radius / 16) ** 0.7
        bend = pull * (start + end) / 2 + 0.2j * (end - start) * (link.kind == LAGGED)  # opposite edges bend apart
        way = (end - bend) / (abs(end - bend) or 1)
        tip = end - (radius + 1) * way
        base, wing = (tip - (4 + 2 * width) * way, (1.5 + width) * 1j * way) if link.arrow else (end, 0)
        curve, head = f"M{_points(start)} Q{_points(bend, base)}", _points(tip, base + wing, base - wing) * link.arrow
        shade, faint = (
            POSITIVE if link.weight > 0 else NEGATIVE,
            len(drawn) - rank > CLEAR_EDGES or (link.echo and len(drawn) > CLEAR_EDGES),
        )
        edges.append(Edge(link, curve, head, round(width, 2), shade, faint))
    return Drawing([(round(z.real, 1), round(z.imag, 1)) for z in nodes.tolist()], radius, edges)


def on_circle(links: list[Link], order: Array) -> Drawing:
    d = len(order)
    return _drawing(links, -RING * 1j * np.exp(2j * np.pi * np.argsort(order) / d) * (d > 1), min(19.0, 660 / d), 0.7)


def on_brain(links: list[Link], places: Array) -> Drawing:
    return _drawing(links, places @ [1, 1j], float(np.clip(32 / len(places) ** 0.5, 3.5, 7)), 1)
