"""Principal components of the data, from the smaller Gram matrix."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.emission import project
from plds_cli.model.core.records import Array, Data
from plds_cli.threads import BLOCK, blocks, map_blocks, threaded_blas

# Eigenvalues under this share of the largest are zeros left by cleaning, or by storing the scan in single precision.
NULL = 1e-9
OVERSAMPLING = 10
POWER_STEPS = 4


@dataclass(frozen=True)
class Spectrum:
    eigenvalues: Array  # (k,) of Y'Y, decreasing, without the zeros
    scores: Array  # (T, k) orthonormal time courses
    complete: bool  # or only the leading components

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)


def _decompose(gram: Array) -> tuple[Array, Array]:
    with threaded_blas(len(gram) ** 3):
        values, vectors = np.linalg.eigh(gram)
    keep = np.flatnonzero(values > NULL * values[-1])[::-1]
    return values[keep], vectors[:, keep]


def _spectrum(values: Array, scores: Array, complete: bool = True) -> Spectrum:
    peaks = scores[np.abs(scores).argmax(axis=0), np.arange(len(values))]
    return Spectrum(values, scores * np.sign(peaks), complete)


def _gram(Y: Array, weights: Array | None = None) -> Array:
    """Y Y' or Y' Y, whichever is smaller, with each voxel scaled by its weight."""
    wide = Y.shape[0] <= Y.shape[1]
    matrix = Y if wide else Y.T
    gram = np.zeros((len(matrix), len(matrix)))
    with threaded_blas(matrix.size * len(matrix) / 4):
        for block in blocks(matrix.shape[1], 2 * BLOCK):
            part = matrix[:, block].astype(np.float64, copy=False)
            if weights is not None:
                part = part * (weights[block] if wide else weights[:, None])
            gram += part @ part.T
    return gram


def full_spectrum(data: Data, weights: Array | None = None) -> Spectrum:
    """With each voxel scaled by its weight."""
    values, vectors = _decompose(_gram(data.Y, weights))
    if len(vectors) != len(data.Y):
        vectors = data.Y @ (vectors if weights is None else vectors * weights[:, None]) / np.sqrt(values)
    return _spectrum(values, vectors)


def leading_spectrum(data: Data, count: int) -> Spectrum:
    """At least the `count` leading components, rank permitting.

    Where the Gram matrix would cost more than a few passes over the data, this uses subspace iteration (Halko,
    Martinsson and Tropp 2011), which is linear in both p and T. Its seeded start lives on the time axis, so the order
    of the voxels does not matter.
    """
    Y, width = data.Y, count + OVERSAMPLING
    if min(Y.shape) < max(400, 16 * width):
        return full_spectrum(data)
    basis = np.random.default_rng(0).standard_normal((len(Y), width))
    for _ in range(POWER_STEPS):
        series = np.linalg.qr(basis)[0].astype(Y.dtype)
        scale = data.sum_squares.sum() ** -0.5

        def multiply(block: slice, series: Array = series, scale: float = float(scale)) -> Array:
            return Y[:, block] @ (Y[:, block].T @ series * scale)

        basis = sum(map_blocks(multiply, Y.shape[1], Y.size * width), np.zeros(series.shape))
    basis = np.linalg.qr(basis)[0]
    loadings = project(data, basis).astype(np.float64, copy=False)
    values, vectors = _decompose(loadings.T @ loadings)
    return _spectrum(values, basis @ vectors, complete=False)
