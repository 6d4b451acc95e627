from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm, poisson

from plds_cli.model.core.dynamics import update_dynamics
from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import run_filter, smooth
from plds_cli.model.core.records import Dynamics, Penalties, Timeline
from plds_cli.model.counts.emission import RateProblem
from plds_cli.model.counts.estimator import count_sites, plain_chain
from plds_cli.model.latent.chain import dynamics_chain
from plds_cli.model.latent.inference import Sites, bound, laplace, variational
from plds_cli.model.latent.observations import Counts, GaussianObservations
from plds_cli.model.states.switches import Switches
from plds_cli.model.states.switching import Regimes, Seen, Switching
from plds_cli.model.states.switching_filter import predict_each
from tests.model.core.test_kalman import problem
from tests.support import dense_prior, numerical_gradient

LINKS = {"exp": np.exp, "softplus": lambda z: np.logaddexp(0, z)}


def gaussian(lengths, seed=0):
    data, dynamics, emission = problem(seed, lengths, 0.2, inputs=1)
    evidence = evidence_of(data, emission)
    voxels, T = GaussianObservations.of([[evidence]], data.timeline.observed), len(data.Y)
    sites = Sites(lambda *x: voxels.expected(*x).sum(), lambda *x: voxels.slopes(*x, np.ones((T, 1))))
    return dynamics, evidence, data.timeline, voxels, sites


@pytest.mark.parametrize("lengths", [[1], [2], [7], [16], [9, 1, 13]])
def test_laplace_with_gaussian_observations_is_the_kalman_smoother(lengths):
    dynamics, evidence, timeline, _, sites = gaussian(lengths)
    prior, expected = plain_chain(dynamics, timeline), smooth(dynamics, evidence, timeline)
    path = laplace(prior, sites, np.zeros_like(evidence.H))
    for name in ("means", "cov_observed", "cov_all", "cov_earlier", "cov_cross"):
        assert_allclose(getattr(path.summed(timeline), name), getattr(expected, name), atol=1e-9)
    assert bound(prior, sites, path) == pytest.approx(expected.loglik)


def counts(rng, link, T=4, d=2):
    return Counts(
        rng.poisson(2.0, (T, 5)).astype(float),
        rng.standard_normal((5, d)) / 2,
        rng.standard_normal((T, 5)),
        link,
        np.ones(T, bool),
    )


@pytest.mark.parametrize("link", LINKS)
def test_gradient_and_hessian_of_the_log_posterior_match_finite_differences(rng, link):
    seen, timeline, x = counts(rng, link), Timeline.of([3, 1]), rng.standard_normal((4, 2))
    dynamics = Dynamics(rng.standard_normal((2, 2)) / 2, rng.standard_normal(2), np.zeros((2, 0)))
    prior, density = (
        plain_chain(dynamics, timeline),
        multivariate_normal(*dense_prior(dynamics.A, dynamics.pi0, timeline)),
    )

    def log_joint(x):
        return density.logpdf(x.ravel()) + poisson.logpmf(seen.counts, LINKS[link](x @ seen.C.T + seen.shift)).sum()

    def gradient(x):
        return prior.gradient(x) + seen.slopes(x, None)[0]

    assert prior.value(x) + seen.expected(x, None).sum() == pytest.approx(log_joint(x))
    assert_allclose(gradient(x), numerical_gradient(log_joint, x), atol=1e-6)
    hessian, chain, t = numerical_gradient(gradient, x), prior.with_sites(x, *seen.slopes(x, None)), np.arange(4)
    assert_allclose(chain.diagonal, -hessian[t, :, t], atol=1e-6)
    assert_allclose(chain.below, -hessian[t[1:], :, t[:-1]], atol=1e-6)
    assert_allclose(gradient(laplace(prior, count_sites(seen), 5 * x).means), 0, atol=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_rate_step_matches_finite_differences(rng, link):
    covs, weights = np.tile(0.1 * np.eye(2), (20, 1, 1)), rng.standard_normal((3, 4)) / 2
    rates = RateProblem(link, rng.poisson(2.0, (20, 3)), rng.standard_normal((20, 4)), covs, np.arange(4.0))
    assert_allclose(rates.slopes(weights)[0], numerical_gradient(lambda w: rates.values(w).sum(), weights), atol=1e-5)
    certain, n = replace(rates, covs=0 * covs), np.arange(3)
    assert_allclose(
        certain.slopes(weights)[1], -numerical_gradient(lambda w: certain.slopes(w)[0], weights)[n, :, n], atol=1e-5
    )


def test_switch_derivatives_match_finite_differences(rng):
    both, means, pairs = (
        rng.standard_normal((3, 5)),
        rng.standard_normal((4, 2)),
        rng.dirichlet(np.ones(9), 4).reshape(4, 3, 3),
    )
    switches, covs, t = Switches(both[:, :3], both[:, 3:]), np.tile(0.3 * np.eye(2), (4, 1, 1)), np.arange(4)
    assert_allclose(np.exp(switches.log_moves(means, None))[1, 2], softmax(both[2, :3] + both[:, 3:] @ means[1]))
    for spread in (None, covs):
        expected = numerical_gradient(lambda x, spread=spread: (pairs * switches.log_moves(x, spread)).sum(), means)
        assert_allclose(switches.slopes(means, spread, pairs)[0], expected, atol=1e-7)
    hessian = numerical_gradient(lambda x: switches.slopes(x, None, pairs)[0], means)
    assert_allclose(switches.slopes(means, None, pairs)[1], -hessian[t, :, t], atol=1e-7)
    in_covs = numerical_gradient(lambda V: (pairs * switches.log_moves(means, V)).sum(), covs)
    assert_allclose(switches.slopes(means, covs, pairs)[1], -2 * in_covs, atol=1e-7)
    expected = numerical_gradient(lambda w: Switches(w[:, :3], w[:, 3:]).loss(means, covs, pairs)[0], both)
    assert_allclose(switches.loss(means, covs, pairs)[1], expected, atol=1e-7)


def quadrature(seen, regimes):
    """log p(Y) for one latent dimension, by a forward pass over (x on a fine grid, regime)."""
    x, K = np.linspace(-9, 9, 601), len(regimes.W)
    emit = poisson.pmf(seen.counts[:, None], LINKS[seen.link](x[:, None] * seen.C.T + seen.shift[:, None])).prod(axis=2)
    pull = np.zeros(K) if regimes.switches.pull is None else regimes.switches.pull[:, 0]
    moves = softmax(regimes.switches.bias[:, None] + x[:, None] * pull, axis=2)
    steps = norm.pdf(x, regimes.W[:, 0, :1, None] * x[:, None], np.sqrt(regimes.Q))
    mass = np.tile(norm.pdf(x, regimes.pi0) * emit[0] / K, (K, 1))
    for likelihood in emit[1:]:
        mass = np.einsum("kx,kxy->ky", np.einsum("jx,jxk->kx", mass, moves), steps) * likelihood * (x[1] - x[0])
    return logsumexp(0, b=mass.sum() * (x[1] - x[0]))


@pytest.mark.parametrize("link", LINKS)
def test_variational_bound_rises_and_stays_just_below_quadrature(rng, link):
    seen, dynamics = counts(rng, link, 5, 1), Dynamics(np.array([[0.7]]), np.array([0.3]), np.zeros((1, 0)))
    prior, sites = plain_chain(dynamics, Timeline.of(5)), count_sites(seen)
    path, heights = prior.solve(), []
    for _ in range(15):
        heights.append(bound(prior, sites, path))
        path = variational(prior, sites, path)
    exact = quadrature(
        seen, Regimes(dynamics.A[None], np.ones((1, 1, 1)), dynamics.pi0, Switches(np.zeros((1, 1)), None), np.eye(1))
    )
    assert (np.diff(heights) >= 0).all()
    assert exact - 0.1 < heights[-1] < exact
    assert heights[-1] >= bound(prior, sites, laplace(prior, sites, path.means))


@pytest.mark.parametrize("recurrent", [False, True])
def test_switching_objective_never_rises_and_its_bound_stays_below_quadrature(rng, recurrent):
    seen, model = counts(rng, "exp", 8, 1), Switching(Timeline.of(8), Penalties())
    switches = Switches(np.eye(2), np.array([[1.0], [-1]]) if recurrent else None)
    regimes = Regimes(np.array([[[0.9]], [[-0.5]]]), np.array([[[0.5]], [[1.5]]]), np.zeros(1), switches, np.eye(1))
    belief = model.assign(
        regimes,
        Seen(seen),
        plain_chain(Dynamics(np.zeros((1, 1)), np.zeros(1), np.zeros((1, 0))), model.timeline).solve(),
    )
    for _ in range(12):
        before, belief = belief.objective, model.step(belief)
        assert belief.objective <= before + 1e-10
        assert belief.bound < quadrature(seen, belief.regimes)
    assert belief.bound > quadrature(seen, belief.regimes) - 1.5


def test_one_regime_with_the_plain_terms_is_the_plain_model():
    (dynamics, evidence, timeline, voxels, sites), penalties = gaussian([25, 15]), Penalties(3.0)
    model = Switching(timeline, penalties, own_noise=False)
    regimes = Regimes(
        np.hstack([dynamics.A, dynamics.B])[None],
        np.eye(3)[None],
        dynamics.pi0,
        Switches(np.zeros((1, 1)), None),
        np.eye(3),
    )
    scores, forecasts = predict_each(regimes, voxels, timeline)
    assert scores.sum() == pytest.approx(smooth(dynamics, evidence, timeline).loglik)
    assert_allclose(forecasts, run_filter(dynamics, evidence, timeline).predicted, atol=1e-8)
    belief = model.assign(regimes, Seen(voxels), laplace(plain_chain(dynamics, timeline), sites, np.zeros((40, 3))))
    for _ in range(4):
        dynamics, belief = (
            update_dynamics(smooth(dynamics, evidence, timeline), timeline, dynamics, penalties),
            model.step(belief),
        )
    assert_allclose(belief.regimes.W[0], np.hstack([dynamics.A, dynamics.B]), atol=1e-5)
    assert belief.objective == pytest.approx(
        penalties.on_graph(dynamics.A) - smooth(dynamics, evidence, timeline).loglik
    )


def test_one_regime_with_correlated_innovations_has_the_plain_likelihood():
    (dynamics, evidence, timeline, voxels, sites), Q = gaussian([25, 15]), 0.5 * np.eye(3) + 0.5
    W, exact = np.hstack([dynamics.A, dynamics.B])[None], smooth(replace(dynamics, Q=Q), evidence, timeline).loglik
    regimes = Regimes(W, Q[None], dynamics.pi0, Switches(np.zeros((1, 1)), None), Q)
    assert predict_each(regimes, voxels, timeline)[0].sum() == pytest.approx(exact)
    path = laplace(dynamics_chain(W, Q[None], dynamics.pi0, np.ones((40, 1)), timeline, Q), sites, np.zeros((40, 3)))
    assert Switching(timeline, Penalties()).assign(regimes, Seen(voxels), path).objective == pytest.approx(-exact)
