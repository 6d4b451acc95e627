"""The tests of edges, against other libraries, planted truth and nulls."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from plds_cli.model.core.records import Timeline
from plds_cli.model.graph.direction import heavy_tailed, skew_scores
from plds_cli.model.graph.noise import measurement_noise
from plds_cli.model.graph.records import adjusted, normal_score
from plds_cli.model.graph.scan import graph_of
from plds_cli.model.simulation import System

OFF = ~np.eye(6, dtype=bool)


def graph(series, timeline=None):
    return graph_of(series, timeline or Timeline.of(len(series)), 1, 0.05)


def var(A, innovations):
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] += A @ series[t - 1]
    return series


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_are_scipys_and_pass_over_untested_edges(p):
    found = adjusted(np.array([np.nan, *p]))
    assert_allclose(found, [np.nan, *stats.false_discovery_control(p)])


def test_z_has_the_tail_of_t_and_stays_finite():
    assert_allclose(normal_score(np.array([-3.0, 0.5]), 12), stats.norm.ppf(stats.t.cdf([-3, 0.5], 12)))
    assert 37 < normal_score(np.array([1e4]), 1000)[0] < 1e4


def test_lagged_weights_are_least_squares_with_three_own_lags_and_skip_gaps_and_borders(rng):
    series, observed = (
        System(0.5 * np.eye(6) + 0.3 * np.eye(6, k=1), None).states(900, rng, tr=5.0),
        np.arange(900) % 50 != 7,
    )
    found = graph(series, Timeline.of([400, 500], observed)).lagged
    x = (series - series[observed].mean(axis=0)) / series[observed].std(axis=0)
    t = np.array([t for t in range(3, 900) if observed[t - 3 : t + 1].all() and t not in (400, 401, 402)])
    for target in range(6):
        fitted = sm.OLS(x[t, target], np.column_stack([x[t - 1], x[t - 2, target], x[t - 3, target]])).fit()
        assert_allclose(found.weight[target], fitted.params[:6], atol=1e-9)
        assert_allclose((found.high - found.low)[target][OFF[target]], 2 * 1.96 * fitted.bse[:6][OFF[target]], rtol=0.2)


def test_intervals_cover_the_planted_partial_correlations_and_a_lagged_edge_is_not_an_instant_one(rng):
    precision, A = np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1)), 0.5 * np.eye(6)
    A[5, 0], covered, mistaken = 0.4, [], 0
    for _ in range(40):
        found = graph(var(A, rng.multivariate_normal(np.zeros(6), np.linalg.inv(precision), 500)))
        covered.append(((found.instant.low < -precision) & (-precision < found.instant.high))[OFF])
        mistaken += found.instant.q[5, 0] <= 0.05
        assert found.lagged.q[5, 0] <= 0.05
    assert 0.92 < np.mean(covered) < 0.985
    assert mistaken <= 4


@pytest.mark.parametrize("kind", ["white", "band", "haemodynamic", "censored", "runs", "task"])
def test_independent_nodes_give_uniform_p_values(rng, kind):
    p, task = [], (np.arange(300) // 15 % 2 - 0.5)[:, None]
    for _ in range(60):
        series, timeline = System(0.6 * np.eye(6), None).states(300, rng, tr=2.0 * (kind == "haemodynamic")), None
        if kind in ("band", "censored"):
            series = signal.sosfiltfilt(signal.butter(4, [0.04, 0.4], "band", output="sos"), series, axis=0)
        if kind == "censored":
            timeline = Timeline.of(300, rng.random(300) > 0.2)
            series[~timeline.observed] = 50
        if kind == "runs":
            timeline = Timeline.of([30] * 10)
        if kind == "task":
            series, timeline = series + 2 * np.roll(task, 1), Timeline.of(300, inputs=task)
        found = graph(rng.standard_normal((300, 6)) if kind == "white" else series, timeline)
        p.append([found.lagged.p[OFF], found.instant.p[OFF]])
    assert_allclose((np.array(p) < 0.05).mean(axis=(0, 2)), 0.05, atol=0.025)


def test_measurement_noise_is_found_and_makes_no_lagged_edge(rng):
    smooth = signal.lfilter(
        [1], [1, -1.4, 0.6], rng.standard_normal((2000, 6)) + rng.standard_normal((2000, 1)), axis=0
    )
    noisy = stats.zscore(stats.zscore(smooth) + 0.5 * rng.standard_normal((2000, 6)))
    assert measurement_noise(noisy, Timeline.of(2000)).variances.mean() == pytest.approx(0.2, abs=0.03)
    found = graph(noisy)
    assert (sm.tsa.VAR(noisy).fit(1, trend="n").pvalues[OFF] < 0.05).mean() > 0.5
    assert (found.lagged.q[OFF] <= 0.05).sum() <= 1
    assert (found.instant.q[OFF] <= 0.05).all()
    plain = stats.zscore(System(0.6 * np.eye(6), None).states(2000, rng))
    assert not measurement_noise(plain, Timeline.of(2000)).variances.any()


def test_two_causes_of_one_node_get_no_edge(rng):
    series = rng.standard_normal((3000, 3))
    series[:, 2] += series[:, 0] + series[:, 1]
    found = graph(series).instant
    assert found.weight[0, 1] == pytest.approx(-0.5, abs=0.04)
    assert found.low[0, 1] < 0 < found.high[0, 1]
    assert (found.q[[0, 1, 0], [2, 2, 1]] <= 0.05).tolist() == [True, True, False]


@pytest.mark.parametrize("shape", [(40, 38), (30, 60), (8, 2)])
def test_too_few_volumes_give_no_p_value(rng, shape):
    columns = graph(rng.standard_normal(shape)).columns()
    assert np.isnan(columns["p"]).all()
    assert not columns["supported"].any()


@pytest.mark.parametrize("weight", [0.6, -0.6])
def test_skew_gives_the_direction_whatever_the_sign_and_the_order_of_columns(rng, weight):
    series = rng.exponential(size=(600, 2))
    series[:, 0] += weight * series[:, 1]
    columns = graph(series).supported()
    assert (columns["source"].tolist(), columns["target"].tolist()) == ([1], [0])
    assert columns["direction"][0] > 0.99


def test_gaussian_data_get_next_to_no_arrow_and_standard_normal_scores(rng):
    series = System(0.5 * np.eye(60), None).states(600, rng)
    series = stats.zscore(series + 0.6 * np.roll(series, 1, axis=1))
    assert skew_scores(series, np.ones(600, bool))[np.tril_indices(60, -1)].std() == pytest.approx(1, abs=0.1)
    columns = graph(series).supported()
    assert np.mean(columns["direction"][columns["kind"] == "instant"] >= 0.9) < 0.08


def test_a_coupling_that_comes_and_goes_gets_no_arrow(rng):
    series = rng.standard_normal((2000, 2))
    assert not heavy_tailed(stats.zscore(series @ [[1, 1], [0, 1]]), np.ones(2000, bool))[0, 1]
    series[:, 1] += 2 * (np.arange(2000) // 40 % 3 == 0) * series[:, 0]
    assert heavy_tailed(stats.zscore(series), np.ones(2000, bool))[0, 1]
    assert graph(series).order[0, 1] == pytest.approx(0.5, abs=0.01)
