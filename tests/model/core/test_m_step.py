import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from plds_cli.inputs.spaces import Grid, lattice
from plds_cli.model.core.dynamics import modes
from plds_cli.model.core.emission import update_emission
from plds_cli.model.core.lasso import solve_lasso
from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.oblique import oblique
from plds_cli.model.core.records import Data, Emission, Penalties, Posterior, Timeline
from plds_cli.model.core.rotation import order_and_sign, varimax
from plds_cli.model.core.smoothness import update_smooth_emission
from plds_cli.model.core.spectrum import full_spectrum, leading_spectrum
from tests.support import matched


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


@pytest.mark.parametrize("p", [300, 30_000])
def test_varimax_unmixes_disjoint_maps(rng, p):
    truth = np.eye(5)[rng.integers(5, size=p)] * rng.uniform(0.5, 1.5, (p, 1))
    mixed = truth @ ortho_group.rvs(5, random_state=1)
    U = varimax(mixed)
    assert_allclose(U.T @ U, np.eye(5), atol=1e-10)
    assert matched(truth, mixed @ U)[2] > 0.9999


def test_columns_are_ordered_by_norm_with_the_heavy_tail_positive():
    C = np.array([[1.0, -5], [0.2, 1], [-0.1, 1]])
    assert_allclose(C @ order_and_sign(C), [[5, 1], [-1, 0.2], [-1, -0.1]])


@pytest.mark.parametrize("shape", [(30, 80), (80, 30), (450, 500)])
def test_spectrum_equals_the_svd(rng, shape):
    Y = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1])) + 0.3 * rng.standard_normal(shape)
    left, singular, _ = np.linalg.svd(Y)
    data = Data(Y, Timeline.of(len(Y)))
    assert_allclose(full_spectrum(data).eigenvalues[:25], singular[:25] ** 2)
    assert_allclose(np.abs(leading_spectrum(data, 3).scores[:, :3]), np.abs(left[:, :3]), atol=1e-7)


def test_modes_of_a_damped_rotation():
    turn = 2 * np.pi / 8
    constants, frequencies = modes(
        np.exp(-1 / 5) * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    )
    assert_allclose([constants, frequencies], [[5], [1 / 8]])


@pytest.mark.parametrize("p", [600, 20_000])
def test_the_oblique_frame_undoes_any_mixing_of_sparse_maps_that_overlap(rng, p):
    maps = rng.exponential(size=(p, 5)) * (rng.random((p, 5)) < 0.3)
    mixed = (maps + 0.01 * rng.standard_normal((p, 5))) @ (np.eye(5) + 0.4 * rng.standard_normal((5, 5)))
    _, signs, r = matched(maps, mixed @ oblique(mixed, np.ones(p), None))
    assert r > 0.999
    assert (signs == 1).all()


def test_blurring_spreads_a_point_by_the_width_asked_for():
    grid, point = Grid.of((21, 21, 21), np.diag([2.0, 2, 2, 1]), 4), np.eye(21**3, 1, -(21**3 // 2))
    lattice(grid, np.arange(21**3)).blur(point, 3.5)
    spread = point[:, 0]
    assert_allclose(
        np.cov(grid.positions(np.arange(21**3)).T, aweights=spread, bias=True), 3.5**2 * np.eye(3), atol=0.5
    )
