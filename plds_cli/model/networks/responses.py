"""Which networks follow a task: a general linear model that allows for the response's delay and shape, and slow noise.

The test is of a fixed set of regressors that span the input at every delay, so choosing a delay costs it nothing.
"""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.autocorrelation import autocorrelations, usable_lags, with_past
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.linear_algebra import orthonormal, unit_columns
from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.core.significance import q_values

# A response may come this many seconds before or after its input. Logs are often some seconds off, and so is blood.
DELAYS = np.arange(-8, 8.01, 0.25)
USUAL_TR = 2.0  # sets the reach in volumes where the TR is unknown
# The regressors of an input span this share of the variance of its delayed copies, and are at most this many.
SPANNED, MOST_REGRESSORS = 0.95, 6
# The noise is an AR of this order, as resting networks have a hump of power just where blocks have theirs.
NOISE_ORDER = 8
# In a regular design, a dip looks like a rise half a cycle later. It is read as a dip only if that fits better by this
# factor in the square of the correlation.
DIP_ADVANTAGE = 1.25


@dataclass(frozen=True)
class Responses:
    """Each array is networks × inputs, with NaN for an input that cannot be tested."""

    weight: Array  # the signed height of the response, in standard deviations of the time course
    low: Array
    high: Array
    delay: Array  # in seconds after the input as it was given; NaN where the TR is unknown
    p: Array
    q: Array


def _delayed(inputs: Array, timeline: Timeline, volumes: Array) -> Array:
    """Return (inputs, T, delays), each input later by each of `volumes`, within its own run."""
    parts = []
    for rows in timeline.runs:
        times = np.arange(rows.stop - rows.start)
        parts.append([np.interp(times[:, None] - volumes, times, own) for own in inputs[rows].T])
    return np.concatenate(parts, axis=1)


def _basis(columns: Array) -> Array:
    return orthonormal(unit_columns(columns), 1e-7)


def _without(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


def _span(copies: Array, size: float) -> Array:
    """Return the leading principal components of an input's delayed `copies`, or none if cleaning has taken it."""
    left, singular, _ = np.linalg.svd(copies, full_matrices=False)
    if singular[0] <= 1e-6 * size:
        return left[:, :0]
    count = 1 + np.searchsorted(np.cumsum(singular**2) / (singular @ singular), SPANNED)
    return left[:, : min(count, MOST_REGRESSORS)]


def _noise_model(series: Array, fitted: Array, observed: Array, order: int) -> Array:
    """Return (d, order), the AR coefficients of the residuals on the orthonormal columns `fitted`.

    The regression has taken the noise at just the frequencies that are tested, and that bias is undone as in Worsley
    et al. (2002): the residuals' expected autocovariances are a linear function of the noise's.
    """
    residuals, T = _without(fitted, series), len(series)
    observed_sums = autocorrelations(residuals, order)
    keep = observed.astype(float)[:, None]

    def shifted(values: Array, lag: int) -> Array:
        """Half of the sum of `values` moved forwards and backwards."""
        padded = np.pad(values, ((lag, lag), (0, 0)))
        return (padded[:T] + padded[2 * lag :]) / 2

    moved = [keep * shifted(fitted, lag) for lag in range(order + 1)]
    within = [fitted.T @ each for each in moved]
    expected = np.empty((order + 1, order + 1))
    for lag, true in np.ndindex(expected.shape):
        own = np.vdot(keep, shifted(keep, lag)) * (lag == true) / (2 if lag else 1)
        taken = 2 * np.vdot(moved[lag], moved[true]) - np.vdot(within[lag], within[true])
        expected[lag, true] = (own - taken) * (2 if true else 1)
    covariances = np.linalg.lstsq(expected, observed_sums)[0].T
    lags = np.abs(np.subtract.outer(np.arange(order + 1), np.arange(order + 1)))
    valid = np.linalg.eigvalsh(covariances[:, lags])[:, 0] > 0
    covariances = np.where(valid[:, None], covariances, observed_sums.T)
    return least_squares(covariances[:, lags[:order, :order]], covariances[:, None, 1:])[:, 0]


def _best_delay(y: Array, copies: Array) -> int:
    """Return the delay at which the inputs' `copies`, (inputs, T, delays), explain the most of `y`."""
    X = copies.transpose(2, 1, 0)
    slopes = least_squares(X.mT @ X, (y @ X)[:, None])[:, 0]
    parts = slopes * (y @ X)
    return int(np.where(slopes < 0, parts / DIP_ADVANTAGE, parts).sum(axis=1).argmax())


def _response(y: Array, spans: list[Array], copies: Array, order: int, dof: int) -> tuple[Array, Array, Array, int]:
    """Return each input's slope, half its interval and its p, and the delay. All are whitened, and free of nuisance."""
    from scipy.special import fdtrc, fdtri

    everything = _basis(np.hstack(spans))
    dof -= everything.shape[1]
    variance = np.square(_without(everything, y)).sum() / dof
    # The power of the noise at one frequency is known far less well than its variance (Berk 1974).
    dof = max(dof // order, 1)
    extra, counts = np.empty((2, len(spans)))
    for k in range(len(spans)):
        others = _basis(np.hstack([everything[:, :0], *spans[:k], *spans[k + 1 :]]))
        extra[k] = np.square(everything.T @ y).sum() - np.square(others.T @ y).sum()
        counts[k] = everything.shape[1] - others.shape[1] or np.nan
    X = copies[:, :, delay := _best_delay(y, copies)].T
    inverse = np.linalg.pinv(X.T @ X, hermitian=True)
    # Scheffé's interval holds for whichever delay is chosen.
    half_width = np.sqrt(variance * inverse.diagonal() * counts * fdtri(counts, dof, 0.95))
    slopes = np.where(np.isnan(counts), np.nan, inverse @ X.T @ y)
    return slopes, half_width, fdtrc(counts, dof, np.maximum(extra, 0) / counts / variance), delay


def task_responses(series: Array, inputs: Array, removed: Array, timeline: Timeline, tr: float | None) -> Responses:
    """Return the tested response of each of `series`, (T, d), to each of the raw `inputs`, (T, m).

    `removed`, (T, k), holds the regressors that cleaning took out of the series.
    """
    seen, order = timeline.observed[:, None], usable_lags([timeline], min(NOISE_ORDER, 1 + timeline.n_observed // 20))
    nuisance, counted = _basis(removed * seen), with_past(timeline, order)
    series = _without(nuisance, series * seen) / series[timeline.observed].std(axis=0)
    copies = _without(nuisance, _delayed(inputs, timeline, DELAYS / (tr or USUAL_TR)) * seen)
    spans = [_span(own, float(np.linalg.norm(raw))) for own, raw in zip(copies, inputs.T, strict=True)]
    copies *= np.array([bool(span.size) for span in spans])[:, None, None]
    fitted = _basis(np.hstack([nuisance, *spans]))
    found = np.full((4, series.shape[1], inputs.shape[1]), np.nan)
    if counted.sum() - fitted.shape[1] > order + 2 and fitted.shape[1] > nuisance.shape[1]:
        for k, ar in enumerate(_noise_model(series, fitted, timeline.observed, order)):
            rows = np.flatnonzero(counted)

            def whitened(values: Array, ar: Array = ar, rows: Array = rows) -> Array:
                return values[..., rows, :] - sum(a * values[..., rows - lag, :] for lag, a in enumerate(ar, start=1))

            known = _basis(whitened(nuisance))
            y, own_copies, *own_spans = (_without(known, whitened(each)) for each in (series[:, [k]], copies, *spans))
            *found[:3, k], best = _response(y[:, 0], own_spans, own_copies, order, len(rows) - known.shape[1])
            found[3, k] = DELAYS[best] if tr else np.nan
    weight, half_width = found[:2] * np.ptp(inputs, axis=0)
    p, delay = found[2], np.where(np.isnan(weight), np.nan, found[3])
    return Responses(weight, weight - half_width, weight + half_width, delay, p, q_values(p.ravel()).reshape(p.shape))
