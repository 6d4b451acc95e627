"""The tests of edges, against planted truth and nulls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from plds_cli.model.core.records import Timeline
from plds_cli.model.core.significance import q_values, t_to_z
from plds_cli.model.graph.controls import Moments, choose_controls
from plds_cli.model.graph.lags import LagMatrix, TimeCourses
from plds_cli.model.graph.records import edge_counts
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.simulation import System

OFF = ~np.eye(6, dtype=bool)


def graph(series, timeline=None):
    return scan_graph(TimeCourses.of(series, timeline or Timeline.of(len(series))), 0.05)


def var(A, innovations):
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] += A @ series[t - 1]
    return series


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_are_scipys_and_pass_over_untested_edges(p):
    assert_allclose(q_values(np.array([np.nan, *p])), [np.nan, *stats.false_discovery_control(p)])


def test_z_has_the_tail_of_t_and_stays_finite():
    assert_allclose(t_to_z(np.array([-3.0, 0.5]), 12), stats.norm.ppf(stats.t.cdf([-3, 0.5], 12)))
    assert 37 < t_to_z(np.array([1e4]), 1000)[0] < 1e4


def test_intervals_cover_the_planted_partial_correlations_and_a_lagged_edge_is_not_an_instant_one(rng):
    precision, covered, mistaken = np.eye(6) - 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1)), [], 0
    A = 0.5 * np.eye(6) + 0.4 * np.eye(6, k=-5)
    for _ in range(40):
        innovations = rng.multivariate_normal(np.zeros(6), np.linalg.inv(precision), 500)
        found = graph(var(0.5 * np.eye(6), innovations)).instant
        covered.append(((found.low < -precision) & (-precision < found.high))[OFF])
        assert ((found.low * found.high > 0) == (found.p < 0.05))[OFF].all()
        found = graph(var(A, innovations))
        mistaken += found.instant.q[5, 0] <= 0.05
        assert found.lagged.q[5, 0] <= 0.05
    assert 0.92 < np.mean(covered) < 0.995
    assert mistaken <= 4


@pytest.mark.parametrize("d", [6, 150])
@pytest.mark.parametrize("kind", ["white", "band", "haemodynamic", "censored", "runs", "task"])
def test_independent_nodes_give_no_more_small_p_values_than_chance(rng, kind, d):
    T, p, alarms = 300 if d == 6 else 140, [], []
    task = (np.arange(T) // 15 % 2 - 0.5)[:, None]
    for _ in range(60 if d == 6 else 6):
        series, timeline = System(0.6 * np.eye(d), None).states(T, rng, tr=2.0 * (kind == "haemodynamic")), None
        if kind in ("band", "censored"):
            series = signal.sosfiltfilt(signal.butter(4, [0.04, 0.4], "band", output="sos"), series, axis=0)
        if kind == "censored":
            timeline = Timeline.of(T, rng.random(T) > 0.2)
            series[~timeline.observed] = 50
        if kind == "runs":
            timeline = Timeline.of([T // 10] * 10)
        if kind == "task":
            series, timeline = series + 2 * np.roll(task, 1), Timeline.of(T, inputs=task)
        found, off = graph(rng.standard_normal((T, d)) if kind == "white" else series, timeline), ~np.eye(d, dtype=bool)
        p.append([found.lagged.p[off], found.instant.p[off]])
        alarms.append(edge_counts(found)["edges"])
    assert np.isfinite(p).mean() > 0.99
    rates = (np.array(p) < 0.05).mean(axis=(0, 2))
    assert (rates < 0.075).all() and (rates > 0.002).all()
    assert np.mean(alarms) <= 0.5


def test_edges_are_found_among_more_nodes_than_volumes(rng):
    series = rng.standard_normal((100, 300))
    series[:, 1:20:2] += series[:, 0:20:2]
    series[1:, 21:40:2] += series[:-1, 20:40:2]
    rows = graph(series).supported()
    planted = (rows["source"] // 2 == rows["target"] // 2) & (rows["source"] < 40)
    assert planted.mean() >= 0.9
    assert sorted(rows["kind"][planted]) == ["instant"] * 10 + ["lagged"] * 10


def test_two_causes_of_one_node_get_no_edge(rng):
    series = rng.standard_normal((3000, 3))
    series[:, 2] += series[:, 0] + series[:, 1]
    found = graph(series).instant
    assert found.weight[0, 1] == pytest.approx(-0.5, abs=0.04)
    assert found.low[0, 1] < 0 < found.high[0, 1]
    assert (found.q[[0, 1, 0], [2, 2, 1]] <= 0.05).tolist() == [True, True, False]


def test_the_ends_of_a_noisy_go_between_get_no_edge(rng):
    series = signal.lfilter([1], [1, -0.7], rng.standard_normal((20000, 3)))
    series[:, 1] += 0.4 * rng.standard_normal(20000)
    found = graph(series).instant
    assert found.weight[0, 2] > 0.03
    assert (found.q[[0, 1, 0], [1, 2, 2]] <= 0.05).tolist() == [True, True, False]


@pytest.mark.parametrize("shape", [(12, 38), (8, 2), (3, 2)])
def test_too_few_volumes_give_no_p_value(rng, shape):
    columns = graph(rng.standard_normal(shape)).columns()
    assert np.isnan(columns["p"]).all()
    assert not columns["supported"].any()


def test_a_flat_or_a_repeated_node_costs_only_its_own_edges(rng):
    series = rng.standard_normal((200, 6))
    series[:, 1] += series[:, 0]
    series[:, 2], series[:, 4] = 7, series[:, 3]
    found = graph(series)
    assert np.isnan(found.instant.p[2]).all() and np.isnan(found.lagged.p[2]).all()
    assert np.isfinite(found.instant.p[[0, 0, 1], [1, 5, 5]]).all()
    assert (found.instant.q[[0, 3], [1, 4]] < 1e-6).all()


def test_every_other_pair_of_volumes_is_enough(rng):
    series = var(0.5 * np.eye(6) + 0.5 * np.eye(6, k=-5), rng.standard_normal((900, 6)))
    assert graph(series, Timeline.of(900, np.arange(900) % 3 > 0)).lagged.q[5, 0] < 1e-6


@pytest.mark.parametrize("weight", [0.5, -0.5])
def test_a_delay_is_a_lead_whatever_its_sign_and_a_pairs_rows_add_to_one(rng, weight):
    found = graph(var(0.5 * np.eye(6) + weight * np.eye(6, k=-5), rng.standard_normal((500, 6))))
    assert np.argwhere(found.lead >= 0.9).tolist() == [[5, 0]]
    assert_allclose(found.lead + found.lead.T, 1)
    assert (found.lead[OFF] != 0.5).all()


def test_noisy_views_of_one_signal_and_mixtures_predict_each_other_but_none_leads(rng):
    leads = []
    for _ in range(20):
        sources = np.column_stack([signal.lfilter([1], [1, -a], rng.standard_normal(600)) for a in (0.3, 0.8, 0.95)])
        counts = edge_counts(graph(sources @ rng.standard_normal((3, 6)) + rng.standard_normal((600, 6))))
        assert counts["lagged_edges"] > 0
        leads.append(counts["leads"])
    assert np.count_nonzero(leads) <= 2


@pytest.mark.parametrize("weight", [0.6, -0.6])
def test_skew_gives_the_direction_whatever_the_sign_and_the_order_of_columns(rng, weight):
    series = rng.exponential(size=(600, 2))
    series[:, 0] += weight * series[:, 1]
    columns = graph(series).supported()
    assert (columns["source"].tolist(), columns["target"].tolist()) == ([1], [0])
    assert columns["direction"][0] > 0.99
    assert graph(-series).order[0, 1] == pytest.approx(0.5, abs=0.01), "negative skew would reverse the arrow"


def test_a_coupling_that_comes_and_goes_gets_no_arrow(rng):
    series = rng.gamma(8, size=(4000, 2)) - 8
    assert graph(series @ [[1, 1], [0, 1]]).order[1, 0] > 0.9
    series[:, 1] += 2 * (np.arange(4000) // 40 % 3 == 0) * series[:, 0]
    assert graph(series).order[0, 1] == pytest.approx(0.5, abs=0.01)


def test_a_node_that_most_scans_lack_still_gets_its_controls(rng):
    scans = []
    for k in range(5):
        series = rng.standard_normal((300, 4))
        series[:, 3] = (series[:, 3] + series[:, 0]) * (k < 2)
        scans.append(LagMatrix.of(TimeCourses.of(series, Timeline.of(300)), 3))
    assert 0 in choose_controls(map(Moments.of, scans)).neighbours[3]
