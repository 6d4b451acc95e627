"""From estimates to a tested graph. One scan and a population differ only in where the standard errors come from."""

from collections.abc import Sequence

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import q_values, t_to_z
from plds_cli.model.graph.estimates import Estimate, Estimates, Timing
from plds_cli.model.graph.leads import lead_scores
from plds_cli.model.graph.overlap import less_overlap
from plds_cli.model.graph.records import ARROW, Edges, Graph, edge_indices
from plds_cli.model.graph.skew import CLEAR_Z, SPREAD_CONFIDENCE, doubtful_pairs, skew_confidence

# A confidence is at least this far from a half, so that a table still shows which order is the likelier.
LEAST_LEAN = 1e-3


def _q_matrix(p: Array, symmetric: bool) -> Array:
    q, tests = np.full(p.shape, np.nan), edge_indices(len(p), symmetric)
    q[tests] = q_values(p[tests])
    return np.fmin(q, q.T) if symmetric else q


def _t_quantile(dof: Array) -> Array:
    """Return the t of a 95% interval. It is slow to find, and the degrees of freedom take few values."""
    from scipy.special import stdtrit

    values, places = np.unique(dof, return_inverse=True)
    return np.asarray(stdtrit(values, 0.975)[places].reshape(dof.shape))


def tested_edges(estimates: Sequence[Estimate], symmetric: bool) -> Edges:
    """Return the intersection-union test (9) of each edge (Berger 1982): its weakest t, or 0 if they differ in sign.

    The interval reaches from the weight to the weight that would have that t, so it excludes 0 just where p < 0.05.
    """
    from scipy.special import stdtr

    weight, error, own_dof = estimates[0]
    every = np.array([np.sign(weight) * each.t for each in estimates])
    t = np.sign(weight) * np.maximum(every.min(axis=0), 0)
    np.fill_diagonal(t, np.nan)
    dof = np.min([np.broadcast_to(each.dof, t.shape) for each in estimates], axis=0)
    least, half, p = t * error, _t_quantile(dof) * error, 2 * stdtr(dof, -np.abs(t))
    low, high = np.minimum(weight, least) - half, np.maximum(weight, least) + half
    plain = np.where(np.eye(len(t)), np.nan, 2 * stdtr(own_dof, -every[0]))
    tests = t_to_z(t, dof), p, _q_matrix(p, symmetric), error, dof, plain, _q_matrix(plain, symmetric)
    return Edges(weight, least, low, high, *tests, every.argmin(axis=0).astype(np.int8))


def tested_correlations(fisher_z: Estimate) -> Edges:
    """Return the t-test of each plain correlation."""
    return tested_edges([fisher_z], symmetric=True).mapped(np.tanh)


def _directions(z: Array, confidence: Array, withheld: Array) -> Array:
    """Return the chance of each order, from the `confidence` in the one that `z` favours."""
    lean = np.where(withheld, LEAST_LEAN, np.maximum(confidence - 0.5, LEAST_LEAN))
    return 0.5 + np.sign(z) * lean


def _leads(timing: Timing, lagged: Edges, fdr: float) -> Array:
    """Return the confidence that the source leads. It reaches `ARROW` only on a supported edge of the same sign."""
    from scipy.special import ndtr

    z, sign = lead_scores(timing)
    q = _q_matrix(2 * ndtr(-np.abs(z)), symmetric=True)
    carried = (z > 0) & (lagged.q <= fdr) & (sign * lagged.weight > 0)
    confidence = np.interp(np.nan_to_num(q, nan=1), [0, fdr, 1], [1, ARROW, 0.5])
    return _directions(z, confidence, withheld=~(carried | carried.T))


def tested_graph(
    estimates: Estimates,
    fdr: float,
    overlap: Array | None = None,
    same_data: bool = True,
    spread_confidence: float = SPREAD_CONFIDENCE,
) -> Graph:
    """Return the graph that the `estimates` support at this false-discovery rate.

    Where the maps are from the `same_data`, a positive same-volume edge must be stronger than their `overlap`.
    """
    lagged = tested_edges(estimates.lagged, symmetric=False)
    checks = [] if overlap is None or not same_data else [less_overlap(estimates.instant.partial_correlation, overlap)]
    instant = tested_edges([*estimates.instant, *checks], symmetric=True).mapped(np.tanh)
    asymmetry, doubtful = estimates.skew.asymmetry, doubtful_pairs(estimates.skew)
    z, supported = np.nan_to_num(t_to_z(asymmetry.t, asymmetry.dof)), instant.q <= fdr
    unrelated = np.abs(estimates.instant.innovation_correlation.t) < CLEAR_Z
    confidence = skew_confidence(np.abs(z), supported & ~doubtful, unrelated & ~doubtful, spread_confidence)
    order = _directions(z, confidence, withheld=doubtful | ~(instant.low * instant.high > 0))
    return Graph(lagged, instant, order, fdr, z, doubtful, _leads(estimates.timing, lagged, fdr), overlap, same_data)
