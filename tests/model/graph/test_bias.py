"""The bias of cleaning, against dense matrices and the mean of many scans."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf

import plds_cli as plds
from plds_cli.model.core.records import Timeline
from plds_cli.model.graph.bias import lagged_bias
from plds_cli.model.graph.lags import LagMatrix, TimeCourses
from plds_cli.model.graph.own_dynamics import own_dynamics, responses, wave_grams
from plds_cli.model.graph.regression import regress
from plds_cli.results.fit import time_courses
from scripts.evaluation.cleaning import CLEANINGS, cosines, planted, sample, shams
from scripts.evaluation.studies import cleaned


@given(st.integers(0, 1000), st.sampled_from([128, 135]))
def test_the_expected_gram_of_a_cleaned_autoregression_is_that_of_dense_matrices(seed, size):
    rng, coefficients = np.random.default_rng(seed), np.array([0.7, -0.3, 0.1])
    timeline = Timeline.of([25, 35], rng.random(60) > 0.1)
    designs = [np.column_stack([np.ones(n), rng.standard_normal((n, 3)).cumsum(axis=0)]) for n in timeline.lengths]
    courses = TimeCourses.of(rng.standard_normal((60, 1)), timeline, designs)
    counted, X = LagMatrix.of(courses, 3).counted, linalg.block_diag(*designs) * timeline.observed[:, None]
    cleaner = np.diag(timeline.observed) - X @ np.linalg.pinv(X)
    covariance = cleaner @ linalg.toeplitz(arma_acovf(np.r_[1, -coefficients], [1], 60)) @ cleaner
    rows = np.flatnonzero(counted)
    expected = [[covariance[rows - a, rows - b].sum() for b in range(4)] for a in range(4)]
    power = np.square(np.abs(responses(coefficients[:, None], size)))[:, 0] / size
    assert_allclose(np.tensordot(power, wave_grams(courses.removed, counted, 3, size), 1), expected, atol=1e-6)


def test_an_autoregression_is_recovered_from_what_a_high_pass_filter_leaves(rng):
    courses = cleaned(signal.lfilter([1], [1, -0.7], rng.standard_normal((310, 500)), axis=0)[100:]).without(
        cosines(210)
    )
    before, after = own_dynamics(LagMatrix.of(courses, 3), courses.removed, 270)
    assert_allclose(before.mean(axis=1), [0.7, 0, 0], atol=0.02)
    assert after.sum(axis=0).mean() < 0.55


def test_the_simulated_bias_is_the_mean_weight_of_many_scans_with_no_edge(rng):
    A, own_lags, weights, biases = planted(rng, 0), np.arange(12, 48).reshape(3, 12).T, [], []
    for _ in range(300):
        courses = CLEANINGS["`--high-pass 0.01`"](sample(A, rng), rng)
        scan = LagMatrix.of(courses, 3)
        weights.append(regress(scan.gram, np.arange(12), own_lags, slice(12, 24)).coefficient[~np.eye(12, dtype=bool)])
        biases.append(lagged_bias(courses, scan, own_lags).value[~np.eye(12, dtype=bool)])
    seen, simulated = np.mean(weights, axis=0), np.mean(biases, axis=0)
    assert np.linalg.norm(seen - simulated) < 0.35 * np.linalg.norm(seen)
    assert np.var(np.subtract(weights, biases), axis=0).mean() < 1.3 * np.var(weights, axis=0).mean()  # and not 1.5


def test_a_fit_repeats_whatever_the_order_and_scale_of_its_nodes_and_keeps_its_cleaning(rng):
    series, confounds, order = sample(planted(rng, 0.3), rng), shams(rng, 210), rng.permutation(12)
    first, again, moved = (
        plds.fit(each, nodes="columns", confounds=confounds) for each in (series, series, 3 * series[:, order])
    )
    assert_array_equal(first.graph.lagged.weight, again.graph.lagged.weight)
    assert_allclose(moved.graph.lagged.weight, first.graph.lagged.weight[np.ix_(order, order)], atol=1e-6)
    assert np.linalg.norm(time_courses(first).cleaned(confounds)) == pytest.approx(0, abs=1e-8)


def test_the_simulations_own_error_is_small_and_is_what_it_says(rng, monkeypatch):
    courses, own_lags = (
        CLEANINGS["12 sham confounds"](sample(planted(rng, 0), rng), rng),
        np.arange(12, 48).reshape(3, 12).T,
    )
    monkeypatch.setattr("plds_cli.model.graph.bias._generator", lambda _: rng)
    values, errors, _ = zip(
        *(lagged_bias(courses, LagMatrix.of(courses, 3), own_lags, 4) for _ in range(30)), strict=True
    )
    off = ~np.eye(12, dtype=bool)
    assert np.square(errors).mean(axis=0)[off].mean() == pytest.approx(
        np.var(values, axis=0, ddof=1)[off].mean(), rel=0.15
    )
    assert np.std(values, axis=0)[off].mean() < 0.3 / np.sqrt(210)
