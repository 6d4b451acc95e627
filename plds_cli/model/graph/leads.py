"""Which of two nodes comes first, from the part of their lagged covariance that changes sign when time is reversed.

Two noisy views of one signal predict each other, and so do mixtures, but equally well forwards and backwards in time
(Haufe et al. 2013; Winkler et al. 2016).
"""

import numpy as np

from plds_cli.model.core.linear_algebra import unit_columns
from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import t_to_z
from plds_cli.model.graph.estimates import Estimate, Timing, dof_or_nan
from plds_cli.model.graph.lags import LagMatrix

# The spectrum is taken to be flat over this many neighbouring frequencies.
BAND = 4
# For slow signals, "i leads j" and "j leads i, with a negative sign" look alike, and on real scans only the first
# reading repeats. So the z of the sign of a coupling starts this far on the positive side.
POSITIVE_PRIOR = 2.0


def prewhitened(scan: LagMatrix) -> Array:
    """Return (T, d) of unit norm, filtered by the nodes' mean AR(1). One filter for all moves none of them in time."""
    ar1 = (scan.present * scan.previous).sum() / max(np.square(scan.previous).sum(), 1e-300)
    return unit_columns(scan.present - ar1 * scan.previous)


def _asymmetry_variance(series: Array) -> Array:
    """Return (11), the variance of the asymmetry if the cross-spectrum is real, as it is without any delay."""
    T, d = series.shape
    frequencies = np.arange(1, (T + 1) // 2)
    waves = np.fft.rfft(series, axis=0)[frequencies] * np.sqrt(4 / T * np.sin(2 * np.pi * frequencies / T))[:, None]
    variance = np.zeros((d, d))
    for band in np.array_split(waves, max(len(waves) // BAND, 1)):
        parts = np.vstack([band.real, band.imag])
        cospectrum = parts.T @ parts
        power = cospectrum.diagonal()
        variance += (np.outer(power, power) - np.square(cospectrum)) / (len(parts) - 1)
    return variance


def estimate_timing(scan: LagMatrix, errors: bool = True) -> Timing:
    """Return the two parts (10) of the lag-one cross-correlation of the prewhitened time courses."""
    series = prewhitened(scan)
    correlation = series[1:].T @ series[:-1]
    live = series.any(axis=0)
    correlation[~np.outer(live, live)] = np.nan
    if not errors:
        return Timing(Estimate(correlation - correlation.T), Estimate(correlation + correlation.T))
    variance, profile = _asymmetry_variance(series), scan.bartlett.profile(series)
    return Timing(
        Estimate(correlation - correlation.T, np.sqrt(np.maximum(variance, 1e-18))),
        Estimate(correlation + correlation.T, np.sqrt(2 / dof_or_nan(scan.effective_n(profile, profile)))),
    )


def lead_scores(timing: Timing) -> tuple[Array, Array]:
    """Return the z (12) for "the source leads the target", and the sign of each pair's coupling."""
    asymmetry = np.nan_to_num(t_to_z(timing.asymmetry.t, timing.asymmetry.dof))
    coupling = np.nan_to_num(t_to_z(timing.symmetry.t, timing.symmetry.dof) + POSITIVE_PRIOR)
    return np.sign(asymmetry * coupling) * np.minimum(np.abs(asymmetry), np.abs(coupling)), np.sign(coupling)
