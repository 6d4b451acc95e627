"""Where EM starts."""

from dataclasses import dataclass

import numpy as np

from plds_cli.errors import PldsError
from plds_cli.model.core.dynamics import fit_var, whitener
from plds_cli.model.core.emission import project
from plds_cli.model.core.records import Array, Data, Dynamics, Emission
from plds_cli.model.core.spectrum import Spectrum, leading_spectrum
from plds_cli.threads import map_blocks


@dataclass(frozen=True)
class SvdModel:
    """Y ≈ states maps', with orthonormal maps and a least-squares VAR: the paper's start, and its baseline."""

    states: Array  # (T, d)
    dynamics: Dynamics
    innovations: Array  # (d, d) covariance of the VAR's residuals
    noise: Array  # (p,) variance that the components leave

    def maps(self, data: Data, frame: Array | None = None) -> Array:
        """Return the (p, d) maps, times `frame`.

        They are large, and a fit needs them only at its ends, so they are not kept.
        """
        weights = self.states / np.square(self.states).sum(axis=0)
        return project(data, weights if frame is None else weights @ frame)


def svd_model(data: Data, spectrum: Spectrum, d: int) -> SvdModel:
    Y, scores = data.Y, spectrum.scores[:, :d].T.astype(data.Y.dtype)

    def explained(block: slice) -> Array:
        return np.square(scores @ Y[:, block]).sum(axis=0, dtype=np.float64)

    left = data.sum_squares - np.concatenate(list(map_blocks(explained, Y.shape[1], Y.size * d)))
    states = spectrum.scores[:, :d] * np.sqrt(spectrum.eigenvalues[:d])
    dynamics, residuals = fit_var(states, data.timeline)
    return SvdModel(states, dynamics, residuals.T @ residuals / len(residuals), left / data.timeline.n_observed)


def noise_floor(data: Data, noise: Array) -> Array:
    """The least R: a tenth of what the SVD leaves, kept between 1e-6 and 1e-2 of the voxel's variance.

    Without it a state can lock on to one voxel and its duplicates, where the likelihood has no maximum.
    """
    variance = data.sum_squares / data.timeline.n_observed
    return np.clip(0.1 * noise, 1e-6 * variance, 1e-2 * variance)


def paper_start(data: Data, svd: SvdModel, floor: Array) -> tuple[Dynamics, Emission]:
    return svd.dynamics, Emission(svd.maps(data), np.maximum(1.0, floor))


def whitened_start(data: Data, svd: SvdModel, floor: Array) -> tuple[Dynamics, Emission]:
    """The SVD model, rescaled so that its innovations have the unit covariance that the model assumes."""
    M = whitener(svd.innovations, svd.states.T @ svd.states / len(svd.states))
    return svd.dynamics.transformed(M), Emission(svd.maps(data, np.linalg.inv(M)), np.maximum(svd.noise, floor))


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
