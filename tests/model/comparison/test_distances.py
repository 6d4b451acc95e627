import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from plds_cli.model.comparison import distances
from plds_cli.model.comparison.retest import icc, identify, outlying


def test_subspace_distance_is_from_the_principal_angles(rng):
    first, second = rng.standard_normal((2, 12, 4))
    found = distances.subspace_distances([first, second, first @ rng.standard_normal((4, 4))])
    assert found[0, 1] == pytest.approx(np.square(np.sin(linalg.subspace_angles(first, second))).mean())
    assert found[0, 2] == 0


@pytest.mark.parametrize("p", [8, 40])
def test_cohort_distance_equals_its_dense_definition(rng, p):
    maps, noises = [rng.standard_normal((p, d)) for d in (2, 3, 3, 4)], rng.uniform(0.5, 2, (4, p))
    covs = [np.cov(rng.standard_normal((C.shape[1], 20))) for C in maps]
    mean = np.mean([C @ S @ C.T + np.diag(R) for C, S, R in zip(maps, covs, noises, strict=True)], axis=0)
    whitened = [np.linalg.solve(linalg.sqrtm(mean), C) for C in maps]
    projectors = np.array([(W @ np.linalg.pinv(W)).ravel() for W in whitened])
    unit = projectors - projectors.mean(axis=0)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    assert_allclose(distances.cohort_distances(maps, covs, noises), 1 - unit @ unit.T, atol=1e-9)


def test_order_and_sign_of_networks_do_not_count(rng):
    C, A, P = rng.standard_normal((50, 4)), rng.standard_normal((4, 4)), np.eye(4)[[2, 0, 3, 1]] * [1, -1, -1, 1]
    assert distances.map_distance(C, C @ P) == pytest.approx(0, abs=1e-12)
    assert distances.matched_graph_distance((C, A), (C @ P, P.T @ A @ P)) == 0
    assert distances.matched_graph_distance((C, A), (C, A.T)) > 0.1
    assert distances.paper_distance(A, 3 * A @ P) == pytest.approx(0, abs=1e-12)
    assert distances.amari_error(A, 3 * A @ P) == pytest.approx(0, abs=1e-12)


def test_identification_counted_by_hand():
    places = np.array([0.0, 1, 10, 11, 20, 10.4])
    found = identify(np.abs(places[:, None] - places), list("aabbcc"), list("121212"), 4999, 0)
    assert (found.correct, found.total, found.chance) == (3, 6, pytest.approx(2))
    assert found.discriminability == pytest.approx(np.mean([1, 1, 3 / 4, 3 / 4, 3 / 4, 1 / 4]))


def test_permutation_p_is_exact_for_three_subjects_and_ties_are_misses():
    places = np.array([0.0, 1, 10, 11, 20, 21])
    assert identify(np.abs(places[:, None] - places), list("aabbcc"), list("121212"), 4999, 0).p_value == pytest.approx(
        1 / 6, abs=0.02
    )
    assert identify(np.zeros((6, 6)), list("aabbcc"), [None] * 6, 9, 0).correct == 0


def test_icc_matches_shrout_and_fleiss():
    ratings = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)
    found = icc(np.column_stack([ratings.ravel(), np.zeros(24)]), np.repeat(list("abcdef"), 4))
    assert found[0] == pytest.approx(0.17, abs=0.005)
    assert np.isnan(found[1])


def test_outliers_are_far_from_the_median():
    assert outlying(np.array([1, 1.1, 0.9, 1.05, np.nan, 0.95, 3])).tolist() == [False] * 6 + [True]
