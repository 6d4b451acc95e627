"""What a graph says of a kind of edge of which it supports none: why, and how strong an edge it would have found."""

import numpy as np

from plds_cli.model.core.power import detectable_noncentrality
from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import INSTANT, LAGGED, Edges, Graph, edge_indices


def _why(edges: Edges, pairs: tuple[Array, ...], fdr: float, checks: list[str]) -> str:
    assert edges.q_plain is not None and edges.hardest is not None
    if not (plain := edges.q_plain[pairs] <= fdr).any():
        return "none stands out from chance, even by the plain test"
    counts = np.bincount(edges.hardest[pairs][plain], minlength=1 + len(checks))[1:]
    lost = [f"{count} {check}" for count, check in zip(counts, checks, strict=False) if count]
    if rest := plain.sum() - counts.sum():
        lost.append(f"{rest} would be too weak without the others")
    return f"the plain test finds {plain.sum()}, but {' and '.join(lost)}"


def silences(graph: Graph) -> dict[str, str]:
    """Return a sentence for each kind of edge that has none supported."""
    same_volume = ["may run through a go-between", "may not hold in the innovations", "may be the maps' overlap"]
    kinds = (
        (LAGGED, "lagged", graph.lagged, ["may run through a same-volume neighbour"]),
        (INSTANT, "same-volume", graph.instant, same_volume),
    )
    said = {}
    for kind, name, edges, checks in kinds:
        pairs = edge_indices(len(graph.order), kind == INSTANT)
        if edges.error is None or edges.dof is None or not len(pairs[0]) or (edges.q[pairs] <= graph.fdr).any():
            continue
        if not (tested := np.isfinite(edges.p[pairs])).any():
            said[kind] = f"No {name} edge could be tested, as the volumes or the people are too few."
            continue
        dof, error = (np.median(each[pairs][tested]) for each in (edges.dof, edges.error))
        least = error * detectable_noncentrality(graph.fdr / tested.sum(), 1, dof) ** 0.5
        weight = f"{np.tanh(least) if kind == INSTANT else least:.2f}"
        weight += " beyond any overlap" * (kind == INSTANT and graph.allows_for_overlap)
        said[kind] = (
            f"No {name} edge is supported: {_why(edges, pairs, graph.fdr, checks)}. "
            f"A lone edge would need a weight of about {weight} to be found four times in five."
        )
    return said
