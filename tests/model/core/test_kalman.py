from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import run_filter, smooth
from plds_cli.model.core.records import Data, Dynamics, Emission, Timeline
from tests.support import dense_posterior


def problem(seed, lengths, gaps, d=3, p=5, inputs=0, strength=1.0):
    rng, T = np.random.default_rng(seed), sum(lengths)
    A, observed = rng.standard_normal((d, d)), rng.random(T) >= gaps
    observed[rng.integers(T)] = True
    timeline = Timeline.of(lengths, observed, rng.standard_normal((T, inputs)))
    dynamics = Dynamics(
        0.9 * A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal(d), rng.standard_normal((d, inputs))
    )
    emission = Emission(strength * rng.standard_normal((p, d)), rng.uniform(0.3, 2, p))
    return Data(rng.standard_normal((T, p)) * observed[:, None], timeline), dynamics, emission


@given(
    seed=st.integers(0, 10**6),
    lengths=st.lists(st.integers(1, 45), min_size=1, max_size=3),
    gaps=st.sampled_from([0, 0.05, 0.5]),
    d=st.integers(1, 4),
    inputs=st.integers(0, 2),
    strength=st.sampled_from([0.1, 1, 10]),
    shared=st.sampled_from([0, -0.3, 0.9]),
)
def test_smoother_equals_the_dense_joint_gaussian(seed, lengths, gaps, d, inputs, strength, shared):
    data, dynamics, emission = problem(seed, lengths, gaps, d, 4, inputs, strength)
    dynamics = replace(dynamics, Q=(1 - shared) * np.eye(d) + shared)
    timeline = data.timeline
    found = smooth(dynamics, evidence_of(data, emission), timeline)
    means, covs, loglik = dense_posterior(
        data.Y, dynamics.A, emission.C, emission.R, dynamics.pi0, timeline, dynamics.B, dynamics.Q
    )
    seen, later, every = np.flatnonzero(timeline.observed), timeline.later, np.arange(len(means))
    assert_allclose(found.means, means, atol=1e-8)
    assert_allclose(found.cov_observed, covs[seen, :, seen].sum(axis=0), atol=1e-8)
    assert_allclose(found.cov_all, covs[every, :, every].sum(axis=0), atol=1e-8)
    assert_allclose(found.cov_earlier, covs[later - 1, :, later - 1].sum(axis=0), atol=1e-8)
    assert_allclose(found.cov_cross, covs[later, :, later - 1].sum(axis=0), atol=1e-8)
    assert found.loglik == pytest.approx(loglik, abs=1e-8, rel=1e-10)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_filter_and_loglik_equal_statsmodels(gaps):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    data, dynamics, emission = problem(1, [300], gaps)
    theirs = KalmanFilter(5, 3, tolerance=0)
    theirs.bind(np.where(data.timeline.observed[:, None], data.Y, np.nan))
    theirs["design"], theirs["obs_cov"], theirs["transition"] = emission.C, np.diag(emission.R), dynamics.A
    theirs["selection"] = theirs["state_cov"] = np.eye(3)
    theirs.initialize_known(dynamics.pi0, np.eye(3))
    expected, found = theirs.filter(), run_filter(dynamics, evidence_of(data, emission), data.timeline)
    assert found.loglik == pytest.approx(expected.llf, abs=1e-8)
    assert_allclose(found.means, expected.filtered_state.T, atol=1e-8)
    assert_allclose(found.covariances, expected.filtered_state_cov.transpose(2, 0, 1), atol=1e-8)


def test_covariances_settle_and_are_reused():
    data, dynamics, emission = problem(2, [2000], 0, p=200)
    assert len({id(cov) for cov in run_filter(dynamics, evidence_of(data, emission), data.timeline).covariances}) < 10
