"""The sparse maps' solver, against scikit-learn and planted truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.decomposition import dict_learning
from sklearn.linear_model import Lasso

from plds_cli.model.core.dictionary import THRESHOLD, learn_dictionary, nonnegative_lasso
from plds_cli.model.core.spectrum import pooled_components
from tests.support import matched


def unit_rows(values):
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def planted(rng, p=240, d=4, k=12):
    C = np.eye(d)[np.arange(p) % d] + rng.random((p, d)) * (rng.random((p, d)) < 0.15)
    return C, unit_rows(C @ unit_rows(rng.standard_normal((d, k)) + 0.4) + 0.15 * rng.standard_normal((p, k)))


def objective(Z, C, D):
    return np.square(Z - C @ D).sum() / 2 + THRESHOLD * C.sum()


@given(st.integers(0, 1000), st.sampled_from([1, 3, 20]))
def test_the_maps_under_fixed_time_courses_are_scikit_learns_positive_lasso(seed, d):
    rng = np.random.default_rng(seed)
    Z, D = (unit_rows(rng.standard_normal((n, 30)) + 0.6) for n in (80, d))
    peer = Lasso(THRESHOLD / 30, positive=True, fit_intercept=False, tol=1e-10, max_iter=10_000).fit(D.T, Z.T)
    assert_allclose(nonnegative_lasso(Z @ D.T, D @ D.T), peer.coef_.reshape(80, d), atol=1e-3)


def test_the_minimum_is_that_of_scikit_learns_dictionary_learning_from_another_start(rng):
    truth, Z = planted(rng)
    C, D = learn_dictionary(Z, 4)
    start = {"dict_init": Z[:4].copy(), "code_init": np.zeros((240, 4)), "random_state": 0}
    peer = dict_learning(Z, 4, alpha=THRESHOLD, positive_code=True, method="cd", tol=1e-9, max_iter=300, **start)[:2]
    assert objective(Z, C, D) == pytest.approx(objective(Z, *peer), rel=1e-5)
    assert matched(peer[0], C)[2] > 0.9999
    assert matched(truth, C)[2] > 0.9
    assert C.min() == 0 and np.mean(C == 0) > 0.3
    assert_allclose(np.linalg.norm(D, axis=1), 1)


def test_no_map_is_empty_or_the_twin_of_another_where_there_is_nothing_left_to_explain(rng):
    Z = unit_rows(np.eye(8)[np.arange(100) % 2] + 1e-4 * rng.standard_normal((100, 8)))
    D = learn_dictionary(Z, 5)[1]
    assert nonnegative_lasso(Z @ D.T, D @ D.T).any(axis=0).all()
    assert np.linalg.matrix_rank(nonnegative_lasso(np.zeros((6, 3)), np.eye(3))) == 3


def test_pooled_components_are_those_of_all_scans_end_to_end_in_any_order(rng):
    shared = rng.standard_normal((400, 30)) * 0.8 ** np.arange(30)
    scans = [shared @ rng.standard_normal((30, T)) + 0.05 * rng.standard_normal((400, T)) for T in (20, 35, 50, 15)]
    found, reverse = (pooled_components([scan.copy for scan in some], 8) for some in (scans, scans[::-1]))
    left, singular, _ = np.linalg.svd(np.hstack(scans), full_matrices=False)
    assert_allclose(np.abs(found), np.abs(left[:, :8] * singular[:8]), atol=1e-4)
    assert_allclose(np.abs(found), np.abs(reverse), atol=1e-9)
