from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import plds_cli as plds
from plds_cli.errors import PldsError
from plds_cli.imaging.spaces import Grid
from plds_cli.model.blocks import use_threads
from plds_cli.model.dimension import elbows, profile_likelihood
from plds_cli.model.em import Stopping, iterate
from plds_cli.model.estimator import estimate, start_model
from plds_cli.model.records import Data, Timeline
from plds_cli.model.simulation import System, paper_system, sparse_graph
from plds_cli.options.groups import Estimation
from scripts.recovery import recovery
from tests.support import Scene, dense_posterior


def fitted(Y, d, pairs=None, timeline=None, **options):
    data = Data(Y, timeline or Timeline.of(len(Y)))
    return estimate(data, start_model(data, d), Estimation(**options), pairs)


def standardised(Y):
    return (Y - Y.mean(axis=0)) / Y.std(axis=0)


@given(
    seed=st.integers(0, 10**6),
    lambda_a=st.sampled_from([0, 1e-5, 5, 1e4, "auto"]),
    lambda_c=st.sampled_from([0, 0.5, 300]),
    smoothness=st.sampled_from([0, 0.3, 5]),
    start=st.sampled_from(["paper", "whitened"]),
    penalize_diagonal=st.booleans(),
)
def test_objective_never_rises_under_any_penalty(seed, **options):
    """The stored history hides rises within rounding, so this also checks that it is the objective itself."""
    rng = np.random.default_rng(seed)
    timeline = Timeline.of([14, 12], rng.random(26) > 0.1, rng.standard_normal((26, 1)))
    Y = paper_system(6, 2, rng).sample(26, 1, rng)[1] * timeline.observed[:, None]
    found = fitted(Y, 2, np.column_stack([np.arange(5), np.arange(1, 6)]), timeline, max_iter=12, tol=0, **options)
    assert len(found.course.objective) == 12
    assert (np.diff(found.course.objective) <= 0).all()
    (A, B, pi0), C = (getattr(found.dynamics, name) for name in ("A", "B", "pi0")), found.emission.C
    means, covs, loglik = dense_posterior(Y, A, C, found.emission.R, pi0, timeline, B)
    rough = np.kron(np.diag(timeline.observed), options["smoothness"] * np.diff(C, axis=0).T @ np.diff(C, axis=0))
    widened = np.eye(52) + covs.reshape(52, 52) @ rough
    loglik -= 0.5 * (np.linalg.slogdet(widened)[1] + means.ravel() @ rough @ np.linalg.solve(widened, means.ravel()))
    edges = np.abs(A).sum() - (not options["penalize_diagonal"]) * np.abs(A.diagonal()).sum()
    expected = found.course.penalties.lambda_a * edges + options["lambda_c"] * np.square(C).sum() - loglik
    assert found.course.objective[-1] == pytest.approx(expected, abs=1e-6)


@dataclass
class Scored:
    objective: float


@pytest.mark.parametrize(("value", "says"), [(11.0, "rose by 1"), (np.nan, "no longer finite")])
def test_a_rising_or_nan_objective_is_an_error(value, says):
    with pytest.raises(PldsError, match=says):
        iterate(Scored(10.0), lambda _: Scored(value), Stopping(5, 0, 1e-6))


def test_planted_networks_in_the_papers_mask_are_recovered(data):
    mask = nib.load(data / "paper/motor_mask.nii.gz")
    place = Grid.of(mask.shape, mask.affine, 4), np.flatnonzero(mask.get_fdata())
    assert (np.mean([recovery(*place, seed, 1, {}) for seed in range(5)], axis=0) >= [0.90, 0.95, 0.55, 0.5]).all()
    assert np.mean([recovery(*place, seed, 4, {"smoothness": "auto"})[0] for seed in range(3)]) >= 0.85


def test_smoothness_rescues_noisy_maps_and_the_papers_recipe_does_not():
    place = Grid.of((50, 14, 5), np.diag([3.0, 3, 3, 1]), 4), np.arange(3500)
    plain, smooth = (recovery(*place, 0, 4, {"smoothness": s})[0] for s in (0, "auto"))
    assert smooth > max(0.85, plain + 0.1)
    paper = recovery(*place, 0, 1, {"start": "paper", "rotation": "none", "lambda_a": 1e-5, "max_iter": 30})
    assert recovery(*place, 0, 1, {})[1] > 0.9 > paper[1]


def test_permuting_voxels_only_permutes_the_maps(rng):
    Y = standardised(Scene().series)
    order = rng.permutation(Y.shape[1])
    first, second = fitted(Y, 3), fitted(Y[:, order], 3)
    assert_allclose(second.emission.C, first.emission.C[order], atol=1e-6)
    assert_allclose(second.dynamics.A, first.dynamics.A, atol=1e-6)


def test_runs_share_no_transition():
    Y = standardised(Scene().series)
    first = fitted(Y, 3, timeline=Timeline.of([50, 30]), lambda_a=5)
    swapped = fitted(np.roll(Y, 30, axis=0), 3, timeline=Timeline.of([30, 50]), lambda_a=5)
    assert_allclose(swapped.dynamics.A, first.dynamics.A, atol=1e-6)


def test_single_precision_and_threads_change_nothing_that_matters(rng):
    Y = standardised(System(sparse_graph(8, rng), rng.laplace(size=(30_000, 8)) ** 3 / 30).sample(200, 1, rng)[1])
    double, single = (fitted(Y.astype(dtype), 8, max_iter=8, tol=0) for dtype in (np.float64, np.float32))
    assert_allclose(single.emission.C, double.emission.C, atol=1e-3)
    assert_allclose(single.dynamics.A, double.dynamics.A, atol=1e-3)
    with use_threads(2):
        assert_allclose(fitted(Y, 8, max_iter=8, tol=0).emission.C, double.emission.C, atol=1e-9)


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


def test_z_values_of_unrelated_voxels_are_standard_normal(rng):
    networks = System(np.diag([0.8, 0.6]), rng.standard_normal((300, 2))).sample(300, 1, rng)[1]
    unrelated = signal.lfilter([1], [1, -0.5], rng.standard_normal((300, 700)), axis=0)
    assert plds.fit(np.hstack([networks, unrelated]), dim=2).zmaps[300:].std() == pytest.approx(1, abs=0.1)
