"""Distances between fits. All are symmetric. All but the paper's two are blind to the order and sign of networks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from plds_cli.model.core.records import Array


@dataclass(frozen=True)
class Matching:
    first: Array  # columns of the first matrix
    second: Array  # their partners in the second
    correlation: Array  # signed


def _unit_columns(matrix: Array) -> Array:
    centred = matrix - matrix.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def match_columns(first: Array, second: Array) -> Matching:
    """The one-to-one assignment with the largest total |correlation|."""
    correlation = _unit_columns(first).T @ _unit_columns(second)
    rows, columns = scipy.optimize.linear_sum_assignment(np.abs(correlation), maximize=True)
    return Matching(rows, columns, correlation[rows, columns])


def pairwise(distance: Callable[[Any, Any], float], items: Sequence[Any]) -> Array:
    result = np.zeros((len(items), len(items)))
    for i, j in combinations(range(len(items)), 2):
        result[i, j] = result[j, i] = max(distance(items[i], items[j]), 0.0)
    return result


def map_distance(first: Array, second: Array) -> float:
    return 1 - float(np.abs(match_columns(first, second).correlation).mean())


def paper_distance(first: Array, second: Array) -> float:
    """Chen et al.: -log of the mean |correlation| between matched columns."""
    return -float(np.log(max(1 - map_distance(first, second), 1e-16)))


def amari_error(first: Array, second: Array) -> float:
    """Amari et al. (1996), over 2n and averaged over both directions, as Chen et al. tabulate it."""

    def one_way(P: Array) -> float:
        excess = (np.maximum(P.sum(axis) / np.maximum(P.max(axis), 1e-300) - 1, 0).sum() for axis in (0, 1))
        return float(sum(excess)) / (2 * len(P))

    return (one_way(np.abs(np.linalg.pinv(first) @ second)) + one_way(np.abs(np.linalg.pinv(second) @ first))) / 2


def _correlation_distance(first: Array, second: Array) -> float:
    if np.allclose(first, second, 0, 1e-12):
        return 0.0
    return 1 - float(np.vdot(_unit_columns(first.ravel()), _unit_columns(second.ravel())))


def matched_graph_distance(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """Return the distance between two graphs, on the networks whose maps match, with signs aligned.

    Each argument is C, and A or a stack of A and Q.
    """
    match = match_columns(first[0], second[0])
    signs = np.where(match.correlation < 0, -1, 1)
    aligned = second[1][..., match.second[:, None], match.second] * np.outer(signs, signs)
    return _correlation_distance(first[1][..., match.first[:, None], match.first], aligned)


def shared_graph_distances(graphs: Sequence[Array]) -> Array:
    """Return the distances between graphs in one frame.

    Each edge is standardised across the scans, so that no network's scale dominates.

    Two graphs are compared as they are, for standardising would make them opposites.
    """
    edges = np.array(graphs)
    if len(edges) > 2:
        edges = (edges - edges.mean(axis=0)) / np.maximum(edges.std(axis=0), 1e-9)
    return pairwise(_correlation_distance, list(edges))


def _overlaps(maps: Sequence[Array]) -> Array:
    """The summed squared cosines of the principal angles, which is the inner product of the two projectors."""
    bases = [scipy.linalg.orth(C) for C in maps]
    return pairwise(lambda a, b: np.square(a.T @ b).sum(), bases) + np.diag([basis.shape[1] for basis in bases])


def cosine_distances(gram: Array) -> Array:
    norms = np.sqrt(np.maximum(gram.diagonal(), 0))
    apart = norms[:, None] ** 2 + norms**2 - 2 * gram > 1e-10
    return np.where(apart, 1 - gram / np.maximum(np.outer(norms, norms), 1e-300), 0.0)


def subspace_distances(maps: Sequence[Array]) -> Array:
    """1 - the mean squared cosine of the principal angles between the spans of the maps."""
    return cosine_distances(_overlaps(maps))


def cohort_distances(maps: Sequence[Array], covariances: Sequence[Array], noises: Sequence[Array]) -> Array:
    """Return distances between subspaces relative to the cohort, as in tangent space (Varoquaux et al. 2010).

    Voxels are whitened by the mean of the fits' covariances C Cov(x) C' + R, the mean projector is removed, and the
    distance is 1 - the cosine between what is left. What everyone shares then counts for little.
    """
    factors = [C @ np.linalg.cholesky(cov / len(maps)) for C, cov in zip(maps, covariances, strict=True)]
    Z = np.hstack(factors) / np.sqrt(np.mean(noises, axis=0))[:, None]
    if len(Z) <= Z.shape[1]:
        values, vectors = np.linalg.eigh(Z @ Z.T)
        whitened = (vectors / np.sqrt(1 + values)).T @ Z
    else:
        values, vectors = np.linalg.eigh(Z.T @ Z)
        whitened = (vectors * np.sqrt(np.maximum(values, 0) / (1 + values))).T
    gram = _overlaps(np.split(whitened, np.cumsum([C.shape[1] for C in maps])[:-1], axis=1))
    centred = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    return cosine_distances((centred + centred.T) / 2)
