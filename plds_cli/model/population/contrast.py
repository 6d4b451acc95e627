"""One effect on a study's graph, from coarse to fine: the whole graph, its nodes and its edges."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import q_values
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.population.connectomes import Connectomes
from plds_cli.model.population.linear_model import LinearModel
from plds_cli.model.population.shuffles import Effects, NodeEffects, SignFlips, column_effects, graph_effects
from plds_cli.model.population.weights import Standardised, weighted
from plds_cli.model.population.whitening import whitened_coordinates


@dataclass(frozen=True)
class GraphContrast:
    shuffles: SignFlips  # with the weighted model, for further families of tests
    whole_graph_p: float  # NaN without any pair of nodes
    nodes: NodeEffects
    correlations: Effects
    edges: Effects
    plain_p: Array  # of each edge's weight alone
    tangent: Standardised  # the coordinates, for a prediction


def _edge_effects(shuffles: SignFlips, rows: Connectomes) -> tuple[Effects, Array]:
    """Return the tests of the direct edges, and the p of their weights alone.

    A lagged edge moves its pair's partial correlation too. So as in one scan (9), a same-volume edge differs only if
    the correlation of its innovations differs in the same way.
    """
    count, pairs = rows.edges.shape[1], rows.innovations.shape[1]
    both = column_effects(shuffles, [rows.edges, rows.innovations], count + pairs)
    weights_part, instant = slice(count), slice(count - pairs, count)
    z, p, p_fwe = both.z[weights_part], both.p[weights_part], both.p_fwe[weights_part]
    agree, first = np.heaviside(z[instant] * both.z[count:], 0), z.copy()
    z[instant] = agree * np.sign(z[instant]) * np.minimum(np.abs(z[instant]), np.abs(both.z[count:]))
    # The interval's end nearest zero moves by as many standard errors as z has lost.
    lost = both.weight[weights_part] * (1 - np.divide(z, first, out=np.ones(count), where=first != 0))
    low, high = both.low[weights_part] - np.maximum(lost, 0), both.high[weights_part] - np.minimum(lost, 0)
    plain = p.copy()
    p[instant] = np.maximum(np.maximum(p[instant], both.p[count:]), 1 - agree)
    p_fwe[instant] = np.maximum(np.maximum(p_fwe[instant], both.p_fwe[count:]), 1 - agree)
    return Effects(both.weight[weights_part], low, high, z, p, q_values(p), p_fwe), plain


def contrast_graph(
    model: LinearModel,
    d: int,
    scans: Connectomes,
    permutations: int,
    seed: int,
    lengths_differ: bool = False,
    averaged: Callable[[Array], Array] = np.asarray,
) -> GraphContrast:
    """Return all the tests. `averaged` makes a row for each row of the model from a row for each scan.

    Where `lengths_differ` with the effect, the correlations are freed of that bias, at the cost of some noise.
    The weights come from the tangent coordinates, whose variance does not follow their mean.
    """
    plain, linear = (scans.without_length(linear) if lengths_differ else scans.correlations for linear in (False, True))
    rows = replace(scans, halves=None).mapped(averaged)
    # Direct edges are mostly the noise of their estimate, so a short scan costs them more than it costs correlations.
    edges = _edge_effects(SignFlips(weighted(model, Standardised(rows.edges)), permutations, seed), rows)
    # People differ in plain correlations far more than their scans' noise makes them, so here they count equally.
    correlations = column_effects(SignFlips(model, permutations, seed), [averaged(plain)], rows.correlations.shape[1])
    tangent = Standardised(averaged(whitened_coordinates(scans.correlations, d, logarithm=True)))
    shuffles = SignFlips(weighted(model, tangent), permutations, seed)
    whole = graph_effects(shuffles, averaged(whitened_coordinates(linear, d)), edge_indices(d, symmetric=True), d)
    return GraphContrast(shuffles, *whole, correlations, *edges, tangent)
