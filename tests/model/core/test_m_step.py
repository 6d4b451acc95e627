import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from plds_cli.model.core.emission import update_emission
from plds_cli.model.core.lasso import solve_lasso
from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Data, Emission, Penalties, Posterior, Timeline
from plds_cli.model.core.residuals import lag_one
from plds_cli.model.core.smoothness import update_smooth_emission


@given(seed=st.integers(0, 10**6), d=st.integers(1, 8), penalty=st.floats(0.01, 60), weighted=st.booleans())
def test_fista_meets_the_optimality_conditions(seed, d, penalty, weighted):
    rng = np.random.default_rng(seed)
    Z, X, root = rng.standard_normal((60, d)), rng.standard_normal((60, d)), rng.standard_normal((3 * d, d))
    P, weights = root.T @ root / len(root) if weighted else np.eye(d), penalty * (1 - np.eye(d))
    W = solve_lasso(
        Z.T @ Z, X.T @ Z, weights, rng.standard_normal((d, d)), 1e-9, 2000, precision=P if weighted else None
    )
    gradient = P @ (Z @ W.T - X).T @ Z
    assert_allclose(gradient[W != 0], -(weights * np.sign(W))[W != 0], atol=1e-5)
    assert (np.abs(gradient[W == 0]) <= weights[W == 0] + 1e-5).all()


def test_fista_equals_coordinate_descent(rng):
    from sklearn.linear_model import Lasso

    Z, X = rng.standard_normal((2, 80, 6))
    expected = Lasso(8 / 80, fit_intercept=False, tol=1e-12).fit(Z, X).coef_
    assert 0 < np.count_nonzero(expected) < 36
    assert_allclose(
        solve_lasso(Z.T @ Z, X.T @ Z, np.full((6, 6), 8.0), np.zeros((6, 6)), 1e-10, 2000), expected, atol=1e-8
    )


def test_a_large_lasso_in_single_precision_equals_coordinate_descent(rng):
    from sklearn.linear_model import Lasso

    Z = rng.standard_normal((300, 60)) + rng.standard_normal((300, 1))
    X = Z @ (rng.standard_normal((60, 60)) * (rng.random((60, 60)) < 0.1)) + rng.standard_normal((300, 60))
    expected = Lasso(30 / 300, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(Z, X).coef_
    found = solve_lasso(Z.T @ Z, X.T @ Z, np.full((60, 60), 30.0), np.zeros((60, 60)), 1e-5, 2000)
    assert 300 < np.count_nonzero(expected) < 1500
    assert_allclose(found, expected, atol=2e-4)


@given(seed=st.integers(0, 10**6))
def test_lag_one_uses_only_pairs_of_observed_volumes_in_one_run(seed):
    rng = np.random.default_rng(seed)
    seen, series = rng.random(50) > 0.2, rng.standard_normal((50, 3))
    rows = np.array([t for t in range(1, 50) if t != 20 and seen[t] and seen[t - 1]])
    expected = (series[rows] * series[rows - 1]).sum(axis=0) / np.square(series[rows - 1]).sum(axis=0)
    assert_allclose(lag_one(series, Timeline.of([20, 30], seen)), expected, atol=1e-12)


@pytest.fixture
def moments(rng):
    Y, X, cov = rng.standard_normal((30, 7)), rng.standard_normal((30, 3)), np.diag([1.0, 2, 3])
    previous = Emission(rng.standard_normal((7, 3)), rng.uniform(0.5, 2, 7))
    return Data(Y, Timeline.of(30)), Posterior(X, cov, cov, cov, cov, 0), previous, X.T @ X + cov


@pytest.mark.parametrize("ridge", [0, 4.0])
def test_maps_and_noise_follow_the_row_formulas(moments, ridge):
    data, posterior, previous, S = moments
    B = data.Y.T @ posterior.means
    C = np.array([np.linalg.solve(S + 2 * ridge * r * np.eye(3), b) for b, r in zip(B, previous.R, strict=True)])
    found, _ = update_emission(data, posterior, previous, ridge, np.zeros(7))
    assert_allclose(found.C, C)
    assert_allclose(
        found.R, (np.square(data.Y - posterior.means @ C.T).sum(0) + (C @ posterior.cov_observed * C).sum(1)) / 30
    )


def test_smooth_maps_solve_the_dense_system(moments):
    data, posterior, emission, S = moments
    L = Lattice(np.column_stack([np.arange(6), np.arange(1, 7)]), 7, 3.0).laplacian
    steps, R = np.diff(np.eye(7), axis=0), emission.R
    system = np.kron(np.diag(1 / R) + 2 * steps.T @ steps, S) + 2 * 3 * np.eye(21)
    for _ in range(20):
        emission, _ = update_smooth_emission(
            data, posterior, Emission(emission.C, R), Penalties(0, 3, 2), np.zeros(7), L
        )
    assert_allclose(
        emission.C.ravel(), np.linalg.solve(system, (data.Y.T @ posterior.means / R[:, None]).ravel()), atol=1e-9
    )
