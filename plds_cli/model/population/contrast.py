"""One effect on a study's graph, from coarse to fine: the whole graph, its nodes and its edges, and its prediction."""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.population.linear_model import LinearModel
from plds_cli.model.population.prediction import Prediction, predict_effect
from plds_cli.model.population.shuffles import Effects, NodeEffects, Shuffles, column_effects, graph_effects
from plds_cli.model.population.weights import precision_weights, standardised


@dataclass(frozen=True)
class GraphContrast:
    shuffles: Shuffles  # with the weighted model, for further families of tests
    whole_graph_p: float  # NaN without any pair of nodes
    nodes: NodeEffects
    correlations: Effects
    edges: Effects
    prediction: Prediction | None


def contrast_graph(
    model: LinearModel, d: int, values: tuple[Array, Array, Array], two_levels: bool, permutations: int, seed: int
) -> GraphContrast:
    """Return all the tests. `values` are the tangent coordinates, correlations and edges of the model's rows."""
    tangent, correlations, edges = values
    features = standardised(tangent)
    gram = (features @ features.T).astype(np.float64)
    weighted = replace(model, weights=precision_weights(model, gram, features.shape[1]))
    del features
    shuffles = Shuffles(weighted, permutations, seed)
    return GraphContrast(
        shuffles,
        *graph_effects(shuffles, tangent, edge_indices(d, symmetric=True), d),
        column_effects(shuffles, [correlations], correlations.shape[1]),
        column_effects(shuffles, [edges], edges.shape[1]),
        predict_effect(model, gram, two_levels, seed),
    )
