"""What stands still in a run: its mean, its scale and its own VAR.

People differ in these more than one person's states do. `harmonised` takes the differences out before states are
sought, and `surrogates` keeps nothing else, to show what a model finds where no state exists.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.states.markov import compiled
from plds_cli.model.states.regression import lagged, shrunken_var, whitening

MOST_RADIUS = 0.999  # a VAR that is run forward is damped to this, so that it cannot grow without bound
TAMING_STEPS = 5  # a spike bends the VAR and covariance that measure it, so they and its weight are found in turns
FEWEST_VOLUMES = 8  # a shorter run has no spectrum to speak of, and is its own copy


def standardised(series: Array, timeline: Timeline) -> Array:
    """Return the series with a mean of 0 in every run, and in every run the spread that it has over all runs."""
    result, counts = np.zeros(series.shape), [int(timeline.observed[run].sum()) for run in timeline.runs]
    variances = np.zeros((len(counts), series.shape[1]))
    for run, count, variance in zip(timeline.runs, counts, variances, strict=True):
        seen = timeline.observed[run, None]
        centred = (series[run] - series[run].sum(axis=0, where=seen) / max(count, 1)) * seen
        variance += np.square(centred).sum(axis=0) / max(count, 1)
        np.divide(centred, np.sqrt(variance), out=result[run], where=variance > 0)
    result *= np.sqrt(np.average(variances, axis=0, weights=counts))
    return result


def _damped(W: Array) -> Array:
    d, m = W.shape
    radius = np.abs(np.linalg.eigvals(np.vstack([W, np.eye(m - d, m)]))).max() if m else 0.0
    return W * (MOST_RADIUS / max(radius, MOST_RADIUS)) ** (1 + np.arange(m) // d)


@compiled
def _run_forward(series: Array, W: Array, innovations: Array, rows: Array) -> Array:
    """Return `series` with its `rows` made anew, each from its lags and an innovation. Other rows stay."""
    result, d = series.copy(), series.shape[1]
    for place, t in enumerate(rows):
        result[t] = innovations[place]
        for lag in range(W.shape[1] // d):
            for target in range(d):
                for source in range(d):
                    result[t, target] += W[target, lag * d + source] * result[t - 1 - lag, source]
    return result


def harmonised(series: Array, timeline: Timeline, order: int, share: float = 1.0) -> Array:
    """Return the series as they would be if every run had the one VAR and covariance of all runs.

    Each run's own innovations are carried to the common covariance by the map that moves them least, and then drive
    the common VAR. What changes within a run is kept. With a `share` below 1, the covariance goes only that part of the
    way. A run's own parameters lean on the common ones as if by one volume for each series and lag, so a run too
    short to have its own is left nearly as it is.
    """
    if len(timeline.lengths) == 1:
        return series
    series = standardised(series, timeline)
    raw = lagged(series, timeline, order)
    common, m, d = whitening(raw), raw.m, raw.d
    innovations = []
    for run in timeline.runs:
        rows = raw.rows[run][raw.usable[run]] @ common.matrix.T
        if not len(rows):
            continue
        scatter = rows.T @ rows + (m + d) * np.eye(m + d)
        own = np.linalg.solve(scatter[:m, :m], scatter[:m, m:])
        variances, axes = np.linalg.eigh(scatter[m:, m:] - scatter[m:, :m] @ own)
        white = (rows[:, m:] - rows[:, :m] @ own) @ (axes * variances ** (-share / 2)) @ axes.T
        innovations.append(white / (np.sqrt(np.square(white).mean()) or 1.0))
    root = np.linalg.inv(common.matrix[m:, m:])
    W = _damped(-root @ common.matrix[m:, :m])
    return _run_forward(series, W, np.concatenate(innovations) @ root.T, np.flatnonzero(raw.usable))


class _Copier:
    """Makes surrogates of one run.

    Phases are turned in the innovations of a VAR, or the jump from the run's end to its start, which the Fourier
    transform sees, would make the copies rough. It has one lag: with more, copies of a short band-passed run grow.
    """

    def __init__(self, series: Array, observed: Array, rng: np.random.Generator) -> None:
        raw = lagged(series, Timeline.of(len(series), observed), 1)
        self.series, self.rows = np.ascontiguousarray(series), np.flatnonzero(raw.usable)
        lags, now = np.split(raw.rows[raw.usable], [raw.m], axis=1)
        (n, d), self.spectrum = now.shape, np.zeros(0)
        if n < FEWEST_VOLUMES or not (lags.any(axis=0).all() and now.any(axis=0).all()):
            return
        weights = np.ones((n, 1))
        for step in range(TAMING_STEPS):
            self.W = _damped(shrunken_var(lags * weights, now * weights))
            innovations = now - lags @ self.W.T
            tamed = innovations * weights
            scatter, self.spectrum = tamed.T @ tamed, fft.rfft(tamed, axis=0)
            self.precision = np.linalg.pinv(scatter + np.diag(scatter.diagonal()) * d / n, hermitian=True)
            self.sizes, gaussian = (np.sort(self._sizes(each)) for each in (innovations, self._turned(rng)))
            # Resizing adds a little white noise, which a band-passed run lacks. So it is done only where the sizes
            # spread more than Gaussian ones, by two standard errors.
            self.heavy = step > 0 or np.log(self.sizes).std() > np.log(gaussian).std() * (1 + 2 / np.sqrt(n))
            if not self.heavy:
                break
            weights = self._factors(innovations, gaussian)
            weights /= np.median(weights)
        self.mean, self.root = self._moments(tamed, 0.5)

    def _turned(self, rng: np.random.Generator) -> Array:
        """Return the tamed innovations with random phases, which makes them Gaussian."""
        n, turns = len(self.rows), np.exp(2j * np.pi * rng.random(len(self.spectrum)))
        turns[[0, -1] if n % 2 == 0 else 0] = 1  # these coefficients are real
        return np.asarray(fft.irfft(self.spectrum * turns[:, None], n, axis=0))

    def _driven_by(self, innovations: Array) -> Array:
        return np.asarray(_run_forward(self.series, self.W, innovations, self.rows))

    def _moments(self, innovations: Array, power: float) -> tuple[Array, Array]:
        """Return the mean of the series that these innovations give, and a `power` of their scatter."""
        values = self._driven_by(innovations)[self.rows]
        centred = values - (mean := values.mean(axis=0))
        variances, axes = np.linalg.eigh(centred.T @ centred)
        return mean, (axes * variances.clip(1e-12 * variances[-1]) ** power) @ axes.T

    def _sizes(self, innovations: Array) -> Array:
        return np.sqrt(np.einsum("td,td->t", innovations @ self.precision, innovations).clip(np.finfo(float).tiny))

    def _factors(self, innovations: Array, ascending: Array) -> Array:
        """Return (n, 1), the factors that give the innovations the `ascending` sizes, rank for rank."""
        sizes = self._sizes(innovations)
        return (ascending[sizes.argsort().argsort()] / sizes)[:, None]

    def copy(self, rng: np.random.Generator) -> Array:
        if not self.spectrum.size:
            return self.series
        innovations = self._turned(rng)
        copy = self._driven_by(innovations * self._factors(innovations, self.sizes) if self.heavy else innovations)
        # The VAR's start and end shift a short copy's covariance. It is set right as measured without the spikes.
        mean, root = self._moments(innovations, -0.5)
        return np.asarray((copy - mean) @ (root @ self.root) + self.mean)


def surrogates(series: Array, timeline: Timeline, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield `count` stationary copies of the series, in which each run keeps its own spectra and cross-spectra.

    All series of a run get the same random phases (Prichard and Theiler 1994; Liégeois et al. 2017). Their
    innovations are given Gaussian sizes before that and the real ones after, rank for rank, so that heavy tails alone
    do not tell a scan from its copies.
    """
    copiers = [_Copier(series[run], timeline.observed[run], rng) for run in timeline.runs]
    for _ in range(count):
        yield np.concatenate([copier.copy(rng) for copier in copiers])
