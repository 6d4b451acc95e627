"""The passes over the voxels: the M-step for C and R, and the evidence for the next E-step."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from plds_cli.model.core.records import Array, Data, Emission, Evidence, Posterior
from plds_cli.threads import map_blocks

# The share of its variance that is noise in a voxel or column that is a node by itself. It keeps the filter finite.
LEAST_NOISE = 1e-4


def _gather(
    data: Data, emission: Emission, dtype: DTypeLike, prepare: Callable[[slice], None] | None = None
) -> Evidence:
    """One pass. `prepare` may first write the block's rows of C and R, while the block is still in the cache."""
    Y, C, R = data.Y, emission.C, emission.R

    def visit(block: slice) -> tuple[Array, Array]:
        if prepare:
            prepare(block)
        scale = (R[block, None] ** -0.5).astype(dtype)
        whitened = C[block].astype(dtype, copy=False) * scale
        return whitened.T @ whitened, Y[:, block].astype(dtype, copy=False) @ (whitened * scale)

    d = C.shape[1]
    J, H = np.zeros((d, d)), np.zeros((len(Y), d))
    for J_block, H_block in map_blocks(visit, len(C), Y.size * d):
        J += J_block
        H += H_block
    constant = data.timeline.n_observed * np.log(2 * np.pi * R).sum() + (data.sum_squares / R).sum()
    return Evidence(J, H, -0.5 * float(constant))


def evidence_of(data: Data, emission: Emission, dtype: DTypeLike | None = None) -> Evidence:
    return _gather(data, emission, dtype or data.Y.dtype)


def project(data: Data, series: Array) -> Array:
    """Y' series, (p, k)."""
    series = series.astype(data.Y.dtype)
    parts = map_blocks(lambda block: data.Y[:, block].T @ series, data.Y.shape[1], data.Y.size * series.shape[1])
    return np.concatenate(list(parts))


def noise_variances(data: Data, C: Array, B: Array, S: Array, floor: Array) -> Array:
    """R_i = (sum_t y_ti^2 - 2 C_i·B_i + C_i S C_i') / T, with B = Y' X. A 1-D `S` is a diagonal."""
    spread = np.einsum("pd,pd->p", C, C @ S) if S.ndim == 2 else np.square(C) @ S.astype(C.dtype)
    explained = 2 * np.einsum("pd,pd->p", C, B).astype(np.float64) - spread
    return np.maximum((data.sum_squares - explained) / data.timeline.n_observed, floor)


def update_emission(
    data: Data, posterior: Posterior, previous: Emission, lambda_c: float, floor: Array
) -> tuple[Emission, Evidence]:
    """C_i = B_i (S + 2 lambda_c R_i I)^-1, then R, then the evidence under both, in one pass.

    In the eigenbasis of S the inverse is a division, so one eigendecomposition serves every row.
    """
    dtype = data.Y.dtype
    spread, axes = np.linalg.eigh(posterior.second_moment(data.timeline))
    unit_states = (posterior.means @ axes / np.sqrt(spread)).astype(dtype)
    back = (axes / np.sqrt(spread)).T.astype(dtype)
    new = Emission(np.empty(previous.C.shape, dtype), np.empty_like(previous.R))
    sum_squares = data.sum_squares

    def update(block: slice) -> None:
        loadings = data.Y[:, block].T @ unit_states
        if lambda_c:
            kept = (spread / (spread + 2 * lambda_c * previous.R[block, None])).astype(dtype)
            explained = np.einsum("pd,pd->p", loadings * (2 - kept), loadings * kept)
            loadings *= kept
        else:
            explained = np.einsum("pd,pd->p", loadings, loadings)
        np.matmul(loadings, back, out=new.C[block])
        new.R[block] = np.maximum((sum_squares[block] - explained) / data.timeline.n_observed, floor[block])

    return new, _gather(data, new, dtype, update)
