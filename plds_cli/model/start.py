"""Where EM starts."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.dynamics import fit_var, whitener
from plds_cli.model.emission import project
from plds_cli.model.records import Array, Data, Dynamics, Emission
from plds_cli.model.spectrum import Spectrum


@dataclass(frozen=True)
class SvdModel:
    """Y ≈ states maps', with orthonormal maps and a least-squares VAR: the paper's start, and its baseline."""

    maps: Array  # (p, d)
    states: Array  # (T, d)
    dynamics: Dynamics
    innovations: Array  # (d, d) covariance of the VAR's residuals
    noise: Array  # (p,) variance that the components leave


def svd_model(data: Data, spectrum: Spectrum, d: int) -> SvdModel:
    singular, scores = np.sqrt(spectrum.eigenvalues[:d]), spectrum.scores[:, :d]
    maps = project(data, scores)
    left = data.sum_squares - np.einsum("pd,pd->p", maps, maps, dtype=np.float64)
    maps /= singular.astype(maps.dtype)
    states = scores * singular
    dynamics, residuals = fit_var(states, data.timeline)
    return SvdModel(maps, states, dynamics, residuals.T @ residuals / len(residuals), left / data.timeline.n_observed)


def noise_floor(data: Data, noise: Array) -> Array:
    """The least R: a tenth of what the SVD leaves, kept between 1e-6 and 1e-2 of the voxel's variance.

    Without it a state can lock on to one voxel and its duplicates, where the likelihood has no maximum.
    """
    variance = data.sum_squares / data.timeline.n_observed
    return np.clip(0.1 * noise, 1e-6 * variance, 1e-2 * variance)


def paper_start(svd: SvdModel, floor: Array) -> tuple[Dynamics, Emission]:
    return svd.dynamics, Emission(svd.maps, np.maximum(1.0, floor))


def whitened_start(svd: SvdModel, floor: Array) -> tuple[Dynamics, Emission]:
    """The SVD model, rescaled so that its innovations have the unit covariance that the model assumes."""
    M = whitener(svd.innovations, svd.states.T @ svd.states / len(svd.states))
    maps = svd.maps @ np.linalg.inv(M).astype(svd.maps.dtype)
    return svd.dynamics.transformed(M), Emission(maps, np.maximum(svd.noise, floor))
