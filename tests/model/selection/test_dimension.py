"""The number of networks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.model.selection.dimension import elbows, profile_likelihood
from plds_cli.model.simulation import System, sparse_graph


def test_profile_likelihood_is_two_gaussians_with_one_variance():
    from scipy.stats import norm

    values, expected = np.array([20.0, 19, 17, 9, 8.5, 8, 2, 1.9, 1.5, 1.2, 1.1, 1]), []
    for q in range(1, 12):
        away = np.r_[values[:q] - values[:q].mean(), values[q:] - values[q:].mean()]
        expected.append(norm.logpdf(away, scale=np.sqrt(away @ away / 10)).sum())
    assert_allclose(profile_likelihood(values), expected)
    assert elbows(values, 2) == [3, 6]


@pytest.mark.parametrize("d", [3, 5, 11, 20])
def test_a_clear_gap_gives_the_planted_dimension(rng, d):
    Y = System(sparse_graph(d, rng), rng.standard_normal((1500, d)) / 2).sample(210, 1, rng)[1]
    assert abs(plds.select_dim(Y).dim - d) <= 1


@pytest.mark.parametrize("kind", ["band-pass", "regressed", "duplicated"])
def test_precleaned_data_neither_inflates_d_nor_collapses_r(rng, kind):
    Y = System(sparse_graph(5, rng), rng.standard_normal((800, 5)) / 2).sample(200, 1, rng)[1]
    if kind == "band-pass":
        Y = np.fft.irfft(np.fft.rfft(Y, axis=0) * ((np.arange(101) > 3) & (np.arange(101) < 40))[:, None], axis=0)
    elif kind == "regressed":
        basis = np.linalg.qr(rng.standard_normal((200, 60)))[0]
        Y -= basis @ (basis.T @ Y)
    else:
        Y = np.repeat(Y[:, :100], 8, axis=1)
    fit = plds.fit(Y)
    assert abs(fit.dim - 5) <= 1
    assert fit.R.min() > 0.02


def test_pure_noise_gets_one_network_and_a_warning(rng):
    fit = plds.fit(rng.standard_normal((150, 600)))
    assert fit.dim == 1
    assert "above the noise" in fit.info["warnings"][0]
