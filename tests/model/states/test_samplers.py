from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import invwishart, multivariate_t

from plds_cli.model.states import samplers, splitting
from plds_cli.model.states.gibbs import log_predictive, rank_one
from plds_cli.model.states.markov import Forward
from plds_cli.model.states.regression import Regression
from plds_cli.model.states.samplers import InfiniteHmm, StickyHmm


def regression(rng, T, m, d):
    return Regression(rng.standard_normal((T, m + d)), m, np.ones(T, bool), np.arange(T) == 0)


@pytest.mark.parametrize("m", [0, 4])
def test_marginal_likelihood_is_a_product_of_student_t_densities(rng, m):
    data, w, scale, d = regression(rng, 9, m, 2), rng.uniform(0.5, 2, 9), 0.7, 2
    Z, X, total = data.rows[:, :m], data.rows[:, m:], 0.0
    factor, work = np.diag(np.sqrt(data.prior(scale))), np.empty(m + d)
    for t in range(9):
        gram, cross = np.eye(m) + (Z[:t].T * w[:t]) @ Z[:t], (X[:t].T * w[:t]) @ Z[:t]
        W, dof = cross @ np.linalg.inv(gram), (d + 2) + t - d + 1
        scatter = scale * (d + 2) * np.eye(d) + (X[:t].T * w[:t]) @ X[:t] - W @ cross.T
        expected = multivariate_t(
            W @ Z[t], scatter * (1 / w[t] + Z[t] @ np.linalg.solve(gram, Z[t])) / dof, dof
        ).logpdf(X[t])
        row = data.rows[t] * np.sqrt(w[t])
        assert log_predictive(factor, row, m, d + 2.0 + t, work) + np.log(w[t]) == pytest.approx(expected)
        rank_one(factor, row, 1.0, work)
        total += expected
    assert data.log_marginal(np.ones(9, bool), w, scale) == pytest.approx(total)
    rank_one(factor, row, -1.0, work)
    assert_allclose(factor, data.factor(w * (np.arange(9) < 8), scale), atol=1e-10)


def test_forward_and_backward_equal_enumeration(rng):
    initial, moves, logs = rng.dirichlet([1, 1]), rng.dirichlet([1, 1], (5, 2)), rng.standard_normal((5, 2))
    first, paths, t = np.array([1, 0, 0, 1, 0], bool), np.array(list(product((0, 1), repeat=5))), np.arange(5)
    joint = (np.log(np.where(first, initial[paths], moves[t, np.roll(paths, 1, axis=1), paths])) + logs[t, paths]).sum(
        axis=1
    )
    forward, posterior = Forward.run(initial, moves, logs, first), np.exp(joint - logsumexp(joint))
    assert forward.scores.sum() == pytest.approx(logsumexp(joint))
    assert_allclose(forward.smooth()[0][:, 1], posterior @ paths)
    assert forward.smooth()[1][2, 0, 1] == pytest.approx(posterior @ ((paths[:, 1] == 0) & (paths[:, 2] == 1)))
    assert_allclose(np.mean([forward.draw(rng) for _ in range(4000)], axis=0), posterior @ paths, atol=0.03)


def test_loud_volumes_get_a_large_noise_scale(rng):
    data = regression(rng, 400, 0, 4)
    data.rows[::57] *= 8
    sampler = samplers.OneState(data, rng, heavy=True)
    scales = np.mean([1 / sampler.w for _ in range(40) if sampler.sweep()], axis=0)
    assert np.median(scales[::57]) > 10 * np.median(scales)


# Geweke (2004): alternating a sweep with fresh data must leave the prior in place.

T, D = 6, 2
USABLE, FIRST = np.array([1, 1, 0, 1, 1, 1], bool), np.array([1, 0, 0, 0, 1, 0], bool)


def gamma(prior, rng):
    return rng.gamma(prior[0]) / prior[1]


def prior_scale(rng):
    return gamma([samplers.SCALE_STATES * (D + 2) * D / 2] * 2, rng)


def statistics(labels, scale, *others):
    return [len(set(labels)), (np.diff(labels) != 0).sum(), labels[0] == labels[4], scale, *others]


def infinite_prior(rng):
    """The Chinese restaurant franchise."""
    alpha, top, labels, restaurants, dishes = gamma(samplers.ALPHA, rng), gamma(samplers.GAMMA, rng), [], {}, []
    for t in range(T):
        served = restaurants.setdefault(-1 if FIRST[t] else labels[-1], [])
        if rng.random() * (len(served) + alpha) < alpha:
            is_new = rng.random() * (len(dishes) + top) < top
            dishes.append(len(set(dishes)) if is_new else dishes[rng.integers(len(dishes))])
            served.append(dishes[-1])
        else:
            served.append(served[rng.integers(len(served))])
        labels.append(served[-1])
    tails = rng.choice(samplers.TAILS)
    return statistics(labels, prior_scale(rng), alpha, top, np.log(tails), gamma([tails / 2] * 2, rng))


def sticky_prior(rng):
    total, share, top = gamma(samplers.STICKY_TOTAL, rng), rng.beta(*samplers.STICKY_SHARE), gamma(samplers.GAMMA, rng)
    beta, labels = rng.dirichlet(np.full(3, top / 3)), []
    moves = [rng.dirichlet(total * ((1 - share) * beta + share * row) + 1e-12) for row in np.eye(3)]
    start = rng.dirichlet(beta + 1e-12)
    for t in range(T):
        labels.append(rng.choice(3, p=start if FIRST[t] else moves[labels[-1]]))
    return statistics(labels, prior_scale(rng), total, share, top)


def geweke(make, step, prior, extras, sweeps):
    """The largest |z| between the means of the chain and of the prior."""
    rng = np.random.default_rng(3)
    data = Regression(rng.standard_normal((T, 1 + D)) * USABLE[:, None], 1, USABLE, FIRST)
    sampler, chain = make(data, rng), []
    roots = np.linalg.cholesky(invwishart(D + 2, (D + 2) * np.eye(D)).rvs(sweeps * T, rng)).reshape(sweeps, T, D, D)
    for root in roots:
        labels, rows = sampler.labels, data.rows.copy()
        white = (
            rng.standard_normal((T, D))[labels] * rows[:, :1]
            + rng.standard_normal((T, D)) / np.sqrt(sampler.w)[:, None]
        )
        rows[:, 1:] = np.sqrt(sampler.scale) * np.einsum("tij,tj->ti", root[labels], white) * USABLE[:, None]
        sampler.data = replace(data, rows=rows)
        step(sampler)
        chain.append(statistics(sampler.labels, sampler.scale, *extras(sampler)))
    batches, independent = (
        np.reshape(chain, (30, -1, len(chain[0]))).mean(axis=1),
        np.array([prior(rng) for _ in range(sweeps)]),
    )
    error = np.sqrt(batches.var(axis=0, ddof=1) / 30 + independent.var(axis=0) / sweeps)
    return np.abs((batches.mean(axis=0) - independent.mean(axis=0)) / error).max()


def infinite_geweke(split_merge, sweeps):
    def step(sampler):
        sampler.sweep()
        for _ in range(2 * split_merge):  # last, so that no Gibbs sweep can repair a fault in the move
            sampler.try_split_merge()

    def extras(sampler):
        return sampler.alpha, sampler.gamma, np.log(sampler.tails), sampler.w[0]

    return geweke(lambda data, rng: InfiniteHmm(data, rng, split_merge), step, infinite_prior, extras, sweeps)


@pytest.mark.parametrize("split_merge", [False, True])
def test_infinite_hmm_passes_the_geweke_test(split_merge):
    assert infinite_geweke(split_merge, 4500) < 3.5


def test_geweke_test_fails_when_the_acceptance_ratio_is_broken(monkeypatch):
    right = splitting.accepted
    monkeypatch.setattr(splitting, "accepted", lambda ratio, *rest: right(ratio + np.log(3), *rest))
    assert infinite_geweke(True, 1500) > 3.5


def test_sticky_hmm_passes_the_geweke_test():
    def step(sampler):
        sampler.sweep()
        sampler.try_split_merge()

    assert (
        geweke(
            lambda data, rng: StickyHmm(data, rng, 3), step, sticky_prior, lambda s: (s.total, s.share, s.gamma), 4500
        )
        < 3.5
    )
