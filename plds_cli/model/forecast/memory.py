"""Forecasts from several earlier volumes, for data that are smoother in time than one lag can say.

The leading components get a ridge VAR around their own autoregressions. One more autoregression serves for what they
leave of all voxels, as smoothness comes mostly from the haemodynamics and from filters, which those share. The order
and the ridge are cross-validated, and the weight beside the forecast of one lag comes from the runs' last quarter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from plds_cli.model.core.dynamics import spectral_radius
from plds_cli.model.core.emission import inner_products, project
from plds_cli.model.core.lasso import least_squares
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.core.spectrum import leading_spectrum
from plds_cli.model.forecast.tuning import EARLY, SAMPLE
from plds_cli.threads import cached_width, map_blocks

ORDERS, VAR_LAGS, AR_LAGS = (1, 2, 3, 5, 8), 3, 4
COMPONENTS, MOST_COMPONENTS, VOLUMES_EACH = 15, 30, 25  # a long scan gets more components than the rival's 15
RIDGES = np.geomspace(1e-3, 10, 7)  # as shares of the components' mean sum of squares
FOLDS, FEWEST_TARGETS = 3, 8
ORIGINS, HORIZONS = 32, 12  # of the forecasts from which the bands are set
# Two forecasts are weighed by the inverse of their errors (Bates and Granger 1969), to this power, so that one which
# is far ahead gets all. The forecast of one lag has seen the last quarter, and is weighed by a simpler stand-in,
# without each voxel's own persistence. So in a tie it gets two thirds.
POWER, HEAD_START = 12, 2.0


@dataclass(frozen=True)
class Lagged:
    """y_t = sum_l own_l y_{t-l} + M (W (M' y_{t-1}, M' y_{t-2}, ...) + B u_t), for orthonormal maps M."""

    own: Array  # (lags, 1) for all voxels, or (lags, p) for each
    weights: Array  # (k, lags of the VAR × k + inputs), W beside B

    def forecast(self, maps: Array, history: Array, inputs: Array) -> Array:
        """Return (steps, ..., p) from `history`, (lags, ..., p) with the latest last, and (steps, ..., m) inputs."""
        maps, volumes, ahead = maps[:, : len(self.weights)], list(history.astype(float)), []
        lags = (self.weights.shape[1] - inputs.shape[-1]) // maps.shape[1] if len(self.weights) else 0
        scores = [volume @ maps for volume in volumes[len(volumes) - lags :]]
        for now in inputs:
            volume = sum((own * past for own, past in zip(self.own, volumes[::-1], strict=False)), 0 * volumes[-1])
            if lags:
                volume += np.concatenate([*scores[: -lags - 1 : -1], now], axis=-1) @ self.weights.T @ maps.T
                scores.append(volume @ maps)
            volumes = [*volumes[1:], volume]
            ahead.append(volume)
        return np.array(ahead)

    def single(self) -> "Lagged":
        """Return it in single precision, as it is stored."""
        return replace(self, weights=self.weights.astype(np.float32))

    def stable(self) -> "Lagged":
        """Return the model, whose `own` is for all voxels, damped just so far that it cannot grow."""
        k, order = len(self.weights), len(self.own)
        W, B = np.hsplit(self.weights, [order * k])
        tops = (self.own.T, W + np.kron(self.own.T, np.eye(k)))
        radii = [max(1.0, spectral_radius(np.vstack([top, np.eye(top.shape[1])[: -len(top)]]))) for top in tops]
        own, W = (
            top * radius ** -(1.0 + np.arange(top.shape[1]) // len(top))
            for top, radius in zip(tops, radii, strict=True)
        )
        return Lagged(own.T, np.hstack([W - np.kron(own, np.eye(k)), B]))


@dataclass(frozen=True)
class Memory:
    """The forecast of several lags, and the two rivals of that kind."""

    maps: Array  # (p, k) the leading principal maps, in half precision to keep a fit small
    model: Lagged
    share: float  # its weight beside the forecast of one lag
    narrowing: Array  # by horizon, the variance of the two together over that of one lag alone
    recent: Array  # (order, p) the last cleaned volumes, or none if one of them was censored
    ar4: Lagged
    var3: Lagged

    @property
    def order(self) -> int:
        return len(self.model.own)

    @cached_property
    def _maps(self) -> Array:
        return self.maps.astype(float)

    def restricted(self, keep: Array | slice) -> "Memory":
        ar4 = replace(self.ar4, own=self.ar4.own[:, keep])
        return replace(self, maps=self.maps[keep], recent=self.recent[:, keep], ar4=ar4)

    def joined(self, one_lag: Array, history: Array, inputs: Array) -> Array:
        """Return the forecast, given that of one lag. It is that alone without enough unbroken `history`."""
        if len(history) < self.order or not self.share:
            return one_lag
        change = self.model.forecast(self._maps, history[-self.order :], inputs) - one_lag
        # Past the horizons at which it was tried, it fades, as a filter's ringing would otherwise go on for ever.
        fading = np.exp(np.minimum(0, 1 - np.arange(1, len(change) + 1) / HORIZONS))
        return np.asarray(one_lag + self.share * fading[:, None] * change)

    def narrowed(self, variances: tuple[Array, Array], history: Array) -> tuple[Array, Array]:
        """Return the variances of `joined` for the voxels and for a region, given those of one lag."""
        factors = np.ones(len(variances[1]))
        if len(history) >= self.order:
            factors[: len(self.narrowing)] = self.narrowing[: len(factors)]
        return variances[0] * factors[:, None], variances[1] * factors

    def rivals(self, history: Array, inputs: Array) -> list[Array]:
        """Return the forecasts of the AR(4) and the VAR(3). The earliest volume stands in for any before it."""
        history = history[np.arange(-AR_LAGS, 0).clip(-len(history))]
        return [rival.forecast(self._maps, history, inputs) for rival in (self.ar4, self.var3)]


def _autoregression(moments: Array) -> Array:
    """Return (lags, n), the weights for each of n series from its (n, lags + 1, lags + 1) sums of lagged products."""
    slack = (1e-10 * moments[:, :1, :1] + 1e-300) * np.eye(moments.shape[1] - 1)
    return np.linalg.solve(moments[:, 1:, 1:] + slack, moments[:, 1:, :1])[..., 0].T


def _lagged_products(values: Array) -> Array:
    """Return (T, lags + 1), the inner product of each row with itself and with each of those before it."""
    products = np.zeros((len(values), max(ORDERS) + 1))
    for lag in range(min(products.shape)):
        products[lag:, lag] = np.einsum("tp,tp->t", values[lag:], values[: len(values) - lag])
    return products


@dataclass(frozen=True)
class _Sample:
    """All that a fit or a score needs of some volumes."""

    scores: Array  # (T, k) their components
    inputs: Array
    products: Array  # the `_lagged_products` of what those leave

    def fewer(self, count: int) -> "_Sample":
        """Return it with only the first components, for a `plain` VAR, to which the rest make no difference."""
        return replace(self, scores=self.scores[:, :count])

    def _moments(self, rows: Array, order: int) -> Array:
        lags = np.arange(order + 1)
        places = rows[:, None, None] - np.minimum.outer(lags, lags), np.abs(lags[:, None] - lags)
        return np.asarray(self.products[places].sum(axis=0))

    def outside(self, rows: Array, order: int) -> Array:
        """Return (order, 1), the one autoregression of what the components leave of the voxels."""
        left = self._moments(rows, order)
        return _autoregression(left[None]) * (left[0, 0] > 1e-6 * np.square(self.scores[rows]).sum())

    def fits(self, rows: Array, own: Array, ridges: Array, plain: bool = False) -> list[Lagged]:
        """Return a model around `own` for each ridge. The VAR of a `plain` one is drawn towards zero."""
        k, order, lags = self.scores.shape[1], len(own), min(len(own), VAR_LAGS)
        lagged = self.scores[rows - np.arange(order + 1)[:, None]]
        prior = np.zeros((order, k))
        if not plain:
            # Each component's own autoregression, which leans halfway on that of them all.
            moments = np.einsum("itk,jtk->kij", lagged, lagged)
            prior = _autoregression(
                moments + moments[:, :1, :1] * (moments / moments[:, :1, :1].clip(1e-300)).mean(axis=0)
            )
        Z = np.hstack([*lagged[1 : lags + 1], self.inputs[rows]])
        gram, cross = Z.T @ Z, (lagged[0] - np.einsum("lk,ltk->tk", prior, lagged[1:])).T @ Z
        penalty = np.diag(gram.diagonal()[: lags * k].mean() * (np.arange(len(gram)) < lags * k))
        alone, models = np.hstack([np.diag(each) for each in prior - own]), []
        for ridge in ridges:
            W, B = np.hsplit(least_squares(gram + ridge * penalty, cross), [lags * k])
            models.append(Lagged(own, np.hstack([alone + np.pad(W, ((0, 0), (0, (order - lags) * k))), B])))
        return models

    def errors(self, models: list[Lagged], rows: Array) -> list[float]:
        own = models[0].own[:, 0]
        taps, lagged = np.r_[1, -own], self.scores[rows - np.arange(len(own) + 1)[:, None]]
        Z, left = np.hstack([*lagged[1:], self.inputs[rows]]), np.tensordot(taps, lagged, 1)
        outside = taps @ self._moments(rows, len(own)) @ taps
        return [float(outside + np.square(left - Z @ model.weights.T).sum()) for model in models]

    def best(self, rows: Array, owns: list[Array], plain: bool = False) -> tuple[Array, Array]:
        """Return the one of `owns` and the ridge that forecast blocks of the `rows` best from the others."""
        folds = [(np.setdiff1d(rows, fold), fold) for fold in np.array_split(rows, FOLDS)]
        errors = [
            np.sum([self.errors(self.fits(rest, own, RIDGES, plain), fold) for rest, fold in folds], 0) for own in owns
        ]
        place, ridge = np.unravel_index(np.argmin(errors), np.shape(errors))
        return owns[place], RIDGES[[ridge]]


def _leading(Y: Array, timeline: Timeline, whole: Data | None = None) -> Array:
    """Return the principal maps of the observed rows of `Y`, or if it is a sample, the `whole` scan's like them."""
    data = Data(Y * timeline.observed[:, None], timeline)
    count = int(np.clip(timeline.n_observed // VOLUMES_EACH, COMPONENTS, MOST_COMPONENTS))
    scores = leading_spectrum(data, count).scores[:, :count]
    loadings = project(whole or data, scores / np.linalg.norm(scores, axis=0))
    values, axes = np.linalg.eigh(inner_products(loadings, np.ones(len(loadings))))
    return np.asarray(loadings @ (axes / np.sqrt(values.clip(1e-12 * values[-1])) @ axes.T).astype(loadings.dtype))


def _each_voxels_ar(data: Data, rows: Array) -> Lagged:
    counts = np.zeros((AR_LAGS + 1, len(data.Y)))  # in row i, the volumes that are i before a target
    counts[np.arange(AR_LAGS + 1)[:, None], rows - np.arange(AR_LAGS + 1)[:, None]] = 1

    def of_block(block: slice) -> Array:
        values = data.Y[:, block].astype(np.float64)
        sums = np.empty((values.shape[1], AR_LAGS + 1, AR_LAGS + 1))
        for gap in range(AR_LAGS + 1):
            first, products = np.arange(AR_LAGS + 1 - gap), values[gap:] * values[: len(values) - gap]
            sums[:, first, first + gap] = sums[:, first + gap, first] = (counts[first, gap:] @ products).T
        return _autoregression(sums).astype(np.float32)

    parts = map_blocks(of_block, data.Y.shape[1], 20 * data.Y.size, cached_width(len(data.Y)))
    return Lagged(np.hstack(list(parts)), np.zeros((0, 0)))


def _weighed(Y: Array, maps: Array, timeline: Timeline, late: Array, models: list[Lagged]) -> tuple[float, Array]:
    """Return the weight of the second model beside the first, and by horizon how far that lowers the first's error."""
    run = np.repeat(np.arange(len(timeline.lengths)), timeline.lengths)
    starts = late[:: 1 + len(late) // ORIGINS]
    times = (starts + np.arange(HORIZONS)[:, None]).clip(max=len(Y) - 1)
    counts = (times == starts + np.arange(HORIZONS)[:, None]) & (run[times] == run[starts]) & timeline.observed[times]
    history = Y[starts + np.arange(-len(models[1].own), 0)[:, None]]
    first, second = (model.forecast(maps, history, timeline.inputs[times]) for model in models)
    missed, change = (Y[times] - first) * counts[..., None], (second - first) * counts[..., None]
    before, cross, size = (
        np.einsum("hop,hop->h", *pair) for pair in ((missed, missed), (missed, change), (change, change))
    )
    ratio = (before[0] - 2 * cross[0] + size[0]) / (before[0] or 1.0)
    share = float(1 / (1 + HEAD_START * ratio**POWER))
    known = counts.sum(axis=1) >= FEWEST_TARGETS / 2
    return share, ((before - 2 * share * cross + share**2 * size)[known] / before[known].clip(1e-300))


def make_memory(data: Data) -> Memory | None:
    """Return the forecast of several lags, or None where too few volumes have so many before them."""
    timeline, p = data.timeline, data.Y.shape[1]
    is_early = np.concatenate([np.arange(n) < EARLY * n for n in timeline.lengths])
    for most in (order for order in ORDERS[::-1] if order >= AR_LAGS):
        rows = timeline.with_lags(most)
        early, late = rows[is_early[rows]], rows[~is_early[rows]]
        if len(late) >= FEWEST_TARGETS and len(early) >= 3 * FEWEST_TARGETS and 2 * len(rows) > timeline.n_observed:
            break
    else:
        return None
    Y = data.Y[:, :: (stride := max(1, p // SAMPLE))].astype(np.float64)
    for run in timeline.runs:  # a trend that has seen the last quarter would hide how far new volumes drift from it
        X, seen = np.vander(np.linspace(-1, 1, run.stop - run.start), 2), (timeline.observed & is_early)[run]
        Y[run] -= X @ np.linalg.lstsq(X[seen], Y[run][seen])[0]
    blind_maps = _leading(Y, replace(timeline, observed=timeline.observed & is_early))
    scores = Y @ blind_maps
    blind = _Sample(scores, timeline.inputs, _lagged_products(Y) - _lagged_products(scores))
    # Maps absorb slow noise that new volumes still have, so what they leave is learned where they have not looked.
    owns = [blind.outside(late, order) for order in ORDERS if order <= most]
    one_lag, chosen = blind.best(rows, owns[:1]), blind.best(rows, owns)
    of_rival = blind.fewer(COMPONENTS).best(rows, [np.zeros((VAR_LAGS, 1))], plain=True)
    order = len(chosen[0])
    models = [blind.fits(early, *each)[0].stable() for each in (one_lag, chosen)]
    share, narrowing = _weighed(Y, blind_maps, timeline, late, models)
    maps = _leading(data.Y[:, ::stride].astype(np.float64), timeline, data)
    whole = replace(blind, scores=(data.Y @ maps.astype(data.Y.dtype)).astype(float))
    maps = maps.astype(np.float16)
    last = int(np.flatnonzero(timeline.observed)[-1])
    return Memory(
        maps,
        whole.fits(timeline.with_lags(order), *chosen)[0].stable().single(),
        share,
        narrowing,
        data.Y[last + 1 - order * (last in timeline.with_lags(order - 1)) : last + 1].astype(np.float32),
        _each_voxels_ar(data, timeline.with_lags(AR_LAGS)),
        whole.fewer(COMPONENTS).fits(timeline.with_lags(VAR_LAGS), *of_rival, plain=True)[0].single(),
    )
