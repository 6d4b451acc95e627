"""Forecasts from several lags."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.linear_model import LinearRegression

import plds_cli as plds
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.forecast.memory import Lagged, make_memory
from tests.support import rows


def smooth_scan(rng, T=400, p=30):
    drive = rng.standard_normal((T + 100, 3)) @ rng.standard_normal((3, p)) + rng.standard_normal((T + 100, p))
    return signal.lfilter([1], [1, -1.5, 0.8], drive, axis=0)[100:]


def test_a_forecast_is_that_of_the_dense_var(rng):
    maps, own, weights = np.linalg.qr(rng.standard_normal((6, 2)))[0], rng.random((2, 6)), rng.random((2, 5))
    volumes, inputs = list(rng.standard_normal((2, 6))), rng.standard_normal((4, 1))
    found = Lagged(own, weights).forecast(maps, np.array(volumes), inputs)
    dense = [np.diag(own[lag]) + maps @ weights[:, 2 * lag : 2 * lag + 2] @ maps.T for lag in range(2)]
    for now in inputs:
        volumes.append(dense[0] @ volumes[-1] + dense[1] @ volumes[-2] + maps @ weights[:, 4:] @ now)
    assert_allclose(found, volumes[2:])


def test_the_rival_is_each_voxels_least_squares_and_no_model_grows(rng):
    Y = signal.lfilter([1], [1, -1.02], rng.standard_normal((200, 20)), axis=0)
    memory = make_memory(Data(Y, Timeline.of(200)))
    peer = LinearRegression(fit_intercept=False).fit(
        np.column_stack([Y[4 - k : -k, 7] for k in (1, 2, 3, 4)]), Y[4:, 7]
    )
    assert_allclose(memory.ar4.own[:, 7], peer.coef_, atol=1e-4)
    ahead = memory.model.forecast(memory.maps, memory.recent, np.zeros((2000, 0)))
    assert np.abs(ahead).max() < 100 * np.abs(Y).max()


def test_smooth_data_get_more_lags_and_their_bands_still_cover(rng):
    np.save("scan.npy", smooth_scan(rng, 1000))
    fit = plds.fit("scan.npy", dim=3, holdout=600)
    scores = plds.predict(fit, "out", scan="scan.npy", steps=6).scores
    short = plds.predict(replace(fit, forecaster=replace(fit.forecaster, memory=None)), scan="scan.npy").scores
    assert scores.r2["plds"][0] > max(short.r2["plds"][0] + 0.1, scores.r2["ar4"][0] - 0.005, scores.r2["var3"][0])
    assert_allclose(scores.coverage, 0.95, atol=0.04)
    methods = [row["method"] for row in rows("out/scores.tsv")]
    assert methods == ["plds", "svd", "ar1", "last"] * 6 + ["ar4", "var3"] * 6
    assert_allclose(plds.predict(fit, steps=1).mean[0], scores.predicted[0], atol=1e-3)


@pytest.mark.parametrize("censored", [[], [318, 330]])
def test_no_prediction_sees_its_own_volume_or_a_later_one(rng, censored):
    scan, censor = smooth_scan(rng), np.isin(range(400), censored)
    fit = plds.fit(scan, dim=3, holdout=80, censor=censor)
    changed = scan + 50 * (np.arange(400) >= 350)[:, None]
    before, after = (plds.predict(fit, scan=each, censor=censor).mean for each in (scan, changed))
    assert_allclose(before[:31], after[:31])
    assert np.abs(before[31] - after[31]).min() > 1
    assert_allclose(plds.predict(fit, steps=1).mean[0], before[0], atol=1e-3)
