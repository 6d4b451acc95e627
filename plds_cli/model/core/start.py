"""Where EM starts."""

from dataclasses import dataclass

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.dynamics import fit_var, whitener
from plds_cli.model.core.emission import project
from plds_cli.model.core.records import Array, Data, Dynamics, Emission
from plds_cli.model.core.spectrum import Spectrum, leading_spectrum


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
    return svd.dynamics, Emission(svd.maps.copy(), np.maximum(1.0, floor))


def whitened_start(svd: SvdModel, floor: Array) -> tuple[Dynamics, Emission]:
    """The SVD model, rescaled so that its innovations have the unit covariance that the model assumes."""
    M = whitener(svd.innovations, svd.states.T @ svd.states / len(svd.states))
    maps = svd.maps @ np.linalg.inv(M).astype(svd.maps.dtype)
    return svd.dynamics.transformed(M), Emission(maps, np.maximum(svd.noise, floor))


def check_dimension(data: Data, d: int, spectrum: Spectrum) -> None:
    pairs, needed = len(data.timeline.pairs), d + data.timeline.inputs.shape[1] + 2
    if d >= spectrum.rank:
        advice = f"Choose -d {spectrum.rank - 1} or less." if spectrum.rank > 1 else "It needs more voxels that differ."
        raise PldsError(
            f"d = {d} is too large: the cleaned data ({data.timeline.n_observed} volumes × {data.Y.shape[1]} voxels) "
            f"has rank {spectrum.rank}, and some of it must be left for the noise. {advice}"
        )
    if pairs < needed:
        raise PldsError(
            f"Too few volumes for d = {d}: it needs {needed} pairs of consecutive uncensored volumes and there are "
            f"{pairs}. Choose a smaller -d, or censor less."
        )


def start_model(data: Data, d: int, spectrum: Spectrum | None = None) -> SvdModel:
    spectrum = spectrum or leading_spectrum(data, d + 1)
    check_dimension(data, d, spectrum)
    return svd_model(data, spectrum, d)


def baseline_model(data: Data, d: int) -> SvdModel:
    """The SVD model to score forecasts against when d nodes are given: as near to d as the data allow."""
    spectrum = leading_spectrum(data, d + 1)
    most = min(spectrum.rank, len(data.timeline.pairs) - data.timeline.inputs.shape[1] - 2)
    if most < 1:
        check_dimension(data, 1, spectrum)
    return svd_model(data, spectrum, min(d, most))
