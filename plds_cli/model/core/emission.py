"""The passes over the voxels: the M-step for C and R, and the evidence for the next E-step."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from plds_cli.model.core.records import Array, Data, Emission, Evidence, Posterior
from plds_cli.threads import for_blocks, map_blocks

# The share of its variance that is noise in a voxel or column that is a node by itself. It keeps the filter finite.
LEAST_NOISE = 1e-4


def _gather(data: Data, R: Array, d: int, maps: Callable[[slice], Array]) -> Evidence:
    """Return the evidence, from one pass over the voxels.

    `maps` gives a new (d, block) array, and may first write the block's R, while its data is in the cache.

    With the voxels along the rows' length, the products are an eighth faster and the scaling is vectorised.
    """
    Y = data.Y

    def visit(block: slice) -> tuple[Array, Array]:
        weighted = maps(block)
        weighted *= (scale := (1 / np.sqrt(R[block])).astype(weighted.dtype))
        J = weighted @ weighted.T
        weighted *= scale
        return J, weighted @ Y[:, block].astype(weighted.dtype, copy=False).T

    J, H = np.zeros((d, d)), np.zeros((d, len(Y)))
    for J_block, H_block in map_blocks(visit, len(R), Y.size * d):
        J += J_block
        H += H_block
    constant = data.timeline.n_observed * np.log(2 * np.pi * R).sum() + (data.sum_squares / R).sum()
    return Evidence(J, H.T.copy(), -0.5 * float(constant))


def evidence_of(data: Data, emission: Emission, dtype: DTypeLike | None = None) -> Evidence:
    C = emission.C
    return _gather(data, emission.R, C.shape[1], lambda block: C[block].T.astype(dtype or data.Y.dtype))


def project(data: Data, series: Array) -> Array:
    """Y' series, (p, k)."""
    Y, series = data.Y, series.astype(data.Y.dtype)
    result = np.empty((Y.shape[1], series.shape[1]), Y.dtype)
    for_blocks(lambda block: np.matmul(Y[:, block].T, series, out=result[block]), len(result), len(Y) * result.size)
    return result


def inner_products(C: Array, weights: Array) -> Array:
    """C' diag(weights) C, in double precision."""

    def visit(block: slice) -> Array:
        maps = C[block].astype(np.float64, copy=False)
        return np.asarray(maps.T * weights[block] @ maps)

    return sum(map_blocks(visit, len(C), C.size * C.shape[1]), np.zeros((C.shape[1],) * 2))


def noise_variances(data: Data, C: Array, B: Array, S: Array, floor: Array) -> Array:
    """R_i = (sum_t y_ti^2 - 2 C_i·B_i + C_i S C_i') / T, with B = Y' X."""
    explained = np.einsum("pd,pd->p", C, 2 * B - C @ S)
    return np.maximum((data.sum_squares - explained) / data.timeline.n_observed, floor)


def update_emission(
    data: Data, posterior: Posterior, previous: Emission, lambda_c: float, floor: Array
) -> tuple[Emission, Evidence]:
    """C_i = B_i (S + 2 lambda_c R_i I)^-1, then R, then the evidence under both, in one pass.

    In the eigenbasis of S the inverse is a division, so one eigendecomposition serves every row.
    """
    dtype = data.Y.dtype
    spread, axes = np.linalg.eigh(posterior.second_moment(data.timeline))
    unit_states = (posterior.means @ axes / np.sqrt(spread)).T.astype(dtype, order="C")
    back = (axes / np.sqrt(spread)).T.astype(dtype)
    new = Emission(np.empty(previous.C.shape, dtype), np.empty_like(previous.R))
    sum_squares = data.sum_squares

    def update(block: slice) -> Array:
        loadings = unit_states @ data.Y[:, block]
        if lambda_c:
            kept = (spread[:, None] / (spread[:, None] + 2 * lambda_c * previous.R[block])).astype(dtype)
            explained = np.einsum("dp,dp->p", loadings * (2 - kept), loadings * kept)
            loadings *= kept
        else:
            explained = np.einsum("dp,dp->p", loadings, loadings)
        np.matmul(loadings.T, back, out=new.C[block])
        new.R[block] = np.maximum((sum_squares[block] - explained) / data.timeline.n_observed, floor[block])
        return loadings

    return new, _gather(data, new.R, len(spread), update).turned(back)
