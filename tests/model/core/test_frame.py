import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from plds_cli.inputs.spaces import Grid, lattice
from plds_cli.model.core.oblique import _Search, oblique
from plds_cli.model.core.rotation import order_and_sign, varimax
from tests.support import matched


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


def test_no_step_merges_maps_however_small_its_entries(rng):
    """Among 200 maps, a step whose entries are all 1/200 takes their mean away."""
    d = 200
    slope = np.full((d, d), 1 / d) + 0.001 * rng.standard_normal((d, d))
    step = _Search(np.eye(d), np.eye(d))._direction(slope, lambda slope: slope)
    assert np.linalg.svd(np.eye(d) - slope)[1][-1] < 0.01
    assert_allclose(np.linalg.svd(np.eye(d) + step)[1][-1], 0.5, atol=0.02)
