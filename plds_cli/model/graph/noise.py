"""White measurement noise in each time course.

It matters twice. A noisy node's past says less than it should about its future, so a correlated neighbour's past
seems to add to it: a false lagged edge. And at high frequencies the noise drowns what nodes share within a volume.
"""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.autocorrelation import with_past
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import Array, Timeline

# A spectrum is described by an AR(3), a noise-free signal by an AR(2), and each is judged by prediction from 8 volumes.
SPECTRUM_ORDER, SIGNAL_ORDER, WINDOW = 3, 2, 8
SHARES = np.linspace(0, 1, 11)
# Half the 99.9th percentile of a chi-square with one degree of freedom. Allowing for noise costs power.
LIKELIHOOD_SLACK = 5.4
FREQUENCIES = 64

_LAGS = np.abs(np.subtract.outer(np.arange(WINDOW + 1), np.arange(WINDOW + 1)))


@dataclass(frozen=True)
class Noise:
    variances: Array  # (d,) as shares of each series' variance
    taps: Array  # the Wiener filter that the series' mean spectrum calls for; [1] without noise


def _predictors(correlations: Array, order: int) -> Array:
    """Yule-Walker coefficients, (d, order), from (d, lags)."""
    return least_squares(correlations[:, _LAGS[:order, :order]], correlations[:, None, 1 : order + 1])[:, 0]


def _whitening(correlations: Array) -> tuple[Array, Array]:
    """One over each spectrum, as a share of its largest value, and the lowest level of each spectrum."""
    weights = _predictors(correlations, SPECTRUM_ORDER)
    gain = np.square(np.abs(np.fft.rfft(np.insert(-weights, 0, 1, axis=1), FREQUENCIES)))
    left = 1 - (weights * correlations[:, 1 : SPECTRUM_ORDER + 1]).sum(axis=1)
    return gain / gain.max(axis=1, keepdims=True), np.maximum(left, 0) / gain.max(axis=1)


def _log_error(correlations: Array, noise: Array) -> float:
    """Of one-step prediction, if the series are AR(2) signals under this noise."""
    model = correlations.copy()
    model[:, 0] -= noise
    weights = _predictors(model, SIGNAL_ORDER)
    for lag in range(SIGNAL_ORDER + 1, WINDOW + 1):
        model[:, lag] = (weights * model[:, lag - SIGNAL_ORDER : lag][:, ::-1]).sum(axis=1)
    model[:, 0] = 1
    errors = np.insert(-_predictors(model, WINDOW), 0, 1, axis=1)
    return float(np.log(np.maximum(np.einsum("di,dij,dj->d", errors, correlations[:, _LAGS], errors), 1e-12)).sum())


def measurement_noise(series: Array, timeline: Timeline) -> Noise:
    """The smallest share of the spectra's floor that the data demand as noise. An AR(1) has a floor, and needs none."""
    whole = with_past(timeline, WINDOW)
    if whole.sum() < len(timeline.pairs) / 4 or len(timeline.pairs) < 4 * WINDOW:
        return Noise(np.zeros(series.shape[1]), np.ones(1))
    windows = series[np.flatnonzero(whole)[:, None] - np.arange(WINDOW + 1)]
    moments = np.einsum("tid,tjd->dij", windows, windows)
    correlations = np.stack([moments[:, lag == _LAGS].mean(axis=1) for lag in range(WINDOW + 1)], axis=1)
    correlations /= correlations[:, :1]
    floor = _whitening(correlations)[1]
    loglik = np.array([-whole.sum() / 2 * _log_error(correlations, share * floor) for share in SHARES])
    share = SHARES[np.argmax(loglik >= loglik.max() - LIKELIHOOD_SLACK)]
    taps = np.fft.irfft(1 - share * _whitening(correlations.mean(axis=0, keepdims=True))[0][0])
    return Noise(share * floor, taps[np.arange(-SPECTRUM_ORDER, SPECTRUM_ORDER + 1)] if share else np.ones(1))
