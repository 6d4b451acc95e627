import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.core.start import start_model
from plds_cli.model.estimator import estimate
from plds_cli.model.simulation import System, paper_system, sparse_graph
from plds_cli.options.groups import Estimation
from plds_cli.threads import use_threads
from scripts.evaluation.recovery import recovery
from tests.support import Scene, dense_posterior, matched


def fitted(Y, d, lattice=None, timeline=None, **options):
    data = Data(Y, timeline or Timeline.of(len(Y)))
    return estimate(data, start_model(data, d), Estimation(**options), lattice)


def standardised(Y):
    return (Y - Y.mean(axis=0)) / Y.std(axis=0)


@given(
    seed=st.integers(0, 10**6),
    lambda_a=st.sampled_from([0, 1e-5, 5, 1e4, "auto"]),
    lambda_c=st.sampled_from([0, 0.5, 300]),
    smoothness=st.sampled_from([0, 0.3, 5]),
    start=st.sampled_from(["paper", "whitened"]),
    rotation=st.sampled_from(["oblique", "varimax"]),
    penalize_diagonal=st.booleans(),
)
def test_objective_never_rises_under_any_penalty(seed, **options):
    rng = np.random.default_rng(seed)
    timeline = Timeline.of([14, 12], rng.random(26) > 0.1, rng.standard_normal((26, 1)))
    Y = paper_system(6, 2, rng).sample(26, 1, rng)[1] * timeline.observed[:, None]
    found = fitted(
        Y, 2, Lattice(np.column_stack([np.arange(5), np.arange(1, 6)]), 6, 3.0), timeline, max_iter=12, tol=0, **options
    )
    assert len(found.trace.objective) == 12
    assert (np.diff(found.trace.objective) <= 1e-10).all()
    (A, B, pi0), C = (getattr(found.dynamics, name) for name in ("A", "B", "pi0")), found.emission.C
    means, covs, loglik = dense_posterior(Y, A, C, found.emission.R, pi0, timeline, B, found.dynamics.Q)
    rough = np.kron(np.diag(timeline.observed), options["smoothness"] * np.diff(C, axis=0).T @ np.diff(C, axis=0))
    widened = np.eye(52) + covs.reshape(52, 52) @ rough
    loglik -= 0.5 * (np.linalg.slogdet(widened)[1] + means.ravel() @ rough @ np.linalg.solve(widened, means.ravel()))
    edges = np.abs(A).sum() - (not options["penalize_diagonal"]) * np.abs(A.diagonal()).sum()
    expected = found.trace.penalties.lambda_a * edges + options["lambda_c"] * np.square(C).sum() - loglik
    assert found.trace.objective[-1] == pytest.approx(expected, abs=1e-6)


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


def test_correlated_innovations_are_recovered_and_no_penalty_turns_the_frame(rng):
    A, C = 0.5 * np.eye(4) + 0.3 * np.eye(4, k=-1), np.kron(np.eye(4), rng.uniform(0.5, 1.5, (15, 1)))
    Y = System(A, C).states(4000, rng, shared=0.5) @ C.T + rng.standard_normal((4000, 60))
    free, sparse = (fitted(Y, 4, lambda_a=value) for value in (0, 2000))
    order, _, r = matched(C, free.emission.C)
    assert r > 0.995
    assert_allclose(free.dynamics.Q, 0.5 * np.eye(4) + 0.5, atol=0.05)
    assert_allclose(free.dynamics.A[np.ix_(order, order)], A, atol=0.05)
    assert free.posterior.loglik == pytest.approx(fitted(Y, 4, lambda_a=0, rotation="varimax").posterior.loglik, abs=3)
    assert matched(free.emission.C, sparse.emission.C)[2] == pytest.approx(1)
    assert np.count_nonzero(sparse.dynamics.A) < 8


def test_momentum_ends_the_warm_up_no_higher_than_plain_em_in_fewer_steps(data):
    scan, mask = (nib.load(data / "abide" / name).get_fdata() for name in ("bold.nii.gz", "mask.nii.gz"))
    Y = standardised(scan[(mask > 0) & (scan.std(axis=3) > 0)].T)
    hastened, plain = (fitted(Y, 12, rotation=name, tol=1e-8).trace.warm_up for name in ("oblique", "varimax"))
    assert (np.diff(hastened) < 0).all()
    assert len(hastened) < 0.7 * len(plain)
    assert hastened[-1] <= plain[-1]
