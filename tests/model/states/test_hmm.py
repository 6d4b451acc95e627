"""The hidden Markov model with means, what is taken out of each run, and the surrogates."""

import tracemalloc

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose
from scipy import signal, stats

from plds_cli.model.core.records import Timeline
from plds_cli.model.core.settings import StateSettings
from plds_cli.model.states.gaussian import estimate_hmm
from plds_cli.model.states.hmm import Em, Hmm
from plds_cli.model.states.regression import Regression
from plds_cli.model.states.stationary import harmonised, standardised, surrogates
from plds_cli.model.states.summary import accuracy, kept_states, own_share, time_in_states
from plds_cli.options.commands import StatesOptions


def planted(rng, lengths, K=3, d=4):
    peer = GaussianHMM(K, "full", random_state=0)
    roots = rng.standard_normal((K, d, d)) / 2 + np.eye(d)
    peer.startprob_, peer.transmat_ = np.full(K, 1 / K), 0.9 * np.eye(K) + 0.1 * rng.dirichlet(np.ones(K) * 5, K)
    peer.means_, peer.covars_ = 1.5 * rng.standard_normal((K, d)), roots @ roots.transpose(0, 2, 1)
    return peer, *peer.sample(sum(lengths))


def settings(**given):
    return StateSettings.of(StatesOptions(model="hmm", holdout=0, **given))


def lag_one(x):
    A = np.linalg.lstsq(x[:-1], x[1:])[0]
    return A, np.cov((x[1:] - x[:-1] @ A).T)


def test_likelihood_and_probabilities_equal_those_of_hmmlearn(rng):
    lengths = [14000, 70, 8000]  # which EM takes in several parts
    peer, x, _ = planted(rng, lengths)
    whiten = np.linalg.inv(np.linalg.cholesky(peer.covars_))
    model = Hmm(np.vstack([peer.transmat_, peer.startprob_]), np.dstack([-whiten @ peer.means_[..., None], whiten]))
    first = np.isin(np.arange(len(x)), Timeline.of(lengths).starts)
    em = Em(Regression(np.column_stack([np.ones(len(x)), x]), 1, np.ones(len(x), bool), first))
    loglik, probabilities = peer.score_samples(x, lengths)
    assert len(em.parts) > 1
    assert_allclose(em.expect(model).loglik, loglik, rtol=1e-10)
    assert_allclose(em.probabilities(model), probabilities, atol=1e-8)


def test_the_fit_is_the_one_that_hmmlearn_reaches_from_the_truth(rng):
    peer, x, truth = planted(rng, [4000])
    found = estimate_hmm(x, Timeline.of(4000), settings(n_states=3))
    peer.init_params, peer.n_iter = "", 50
    theirs = peer.fit(x).predict_proba(x).argmax(axis=1)
    assert accuracy(theirs, found.labels) > 0.995 and accuracy(truth, found.labels) > 0.9
    same = [np.bincount(theirs[found.labels == k]).argmax() for k in range(3)]
    assert_allclose(found.covariances, peer.covars_[same], atol=0.05)
    assert (np.diff(found.objective) < 1e-2).all()


def test_memory_is_linear_in_the_volumes(rng):
    def peak(runs):
        x = rng.standard_normal((500 * runs, 4))
        tracemalloc.start()
        estimate_hmm(x, Timeline.of([500] * runs), settings(n_states=3, chains=1, sweeps=3))
        return tracemalloc.get_traced_memory()[1] / x.nbytes, tracemalloc.stop()

    peak(2)  # compiles
    assert peak(160)[0] < peak(20)[0] < 25


def test_harmonised_runs_share_one_var_and_keep_what_changes_within_them(rng):
    loud = np.arange(3000) // 100 % 2 == 1
    runs = [
        signal.lfilter([1], [1, -a], rng.standard_normal((3000, 3)) * (1 + loud[:, None]) @ mixing, axis=0) * scale + 9
        for a, mixing, scale in zip((0.1, 0.8), rng.standard_normal((2, 3, 3)) + 2 * np.eye(3), (1, 50), strict=True)
    ]
    first, second = np.split(harmonised(np.vstack(runs), Timeline.of([3000] * 2), 1), 2)
    for one, other in zip(lag_one(first), lag_one(second), strict=True):
        assert_allclose(one, other, atol=0.08 * np.abs(one).max())
    for run in (first, second):
        assert run[loud].std() / run[~loud].std() == pytest.approx(2, abs=0.15)


def test_censored_volumes_have_no_say(rng):
    x, timeline = rng.standard_normal((300, 3)), Timeline.of([150, 149, 1], rng.random(300) > 0.2)
    spoiled = np.where(timeline.observed[:, None], x, 1e6)
    for prepare in (standardised, lambda *given: harmonised(*given, 2)):
        assert_allclose(prepare(spoiled, timeline), prepare(x, timeline), atol=1e-9)


@pytest.mark.parametrize("tails", [4, 1000])
def test_surrogates_keep_each_runs_dynamics_and_tails_and_lose_its_states(rng, tails):
    loud = np.arange(4000) // 50 % 2
    drive = stats.multivariate_t(np.zeros(3), df=tails).rvs(4000, rng) * (1 + loud[:, None])
    runs = [signal.lfilter([1], [1, -a], drive, axis=0) for a in (0.2, 0.9)]
    runs[1][1:, 1] += runs[1][:-1, 0]  # a lead, which only the phases between series hold
    copies = np.split(next(surrogates(np.vstack(runs), Timeline.of([4000] * 2), 1, rng)), 2)
    for run, copy in zip(runs, copies, strict=True):
        assert_allclose(lag_one(copy)[0], lag_one(run)[0], atol=0.07)
        assert_allclose(copy.std(axis=0), run.std(axis=0), rtol=0.15)
        assert copy[loud == 1].std() / copy[loud == 0].std() < 1.2 < run[loud == 1].std() / run[loud == 0].std()
    assert stats.kurtosis(copies[0]).mean() == pytest.approx(stats.kurtosis(runs[0]).mean(), rel=0.5)


def test_censoring_does_not_shorten_dwell_times(rng):
    labels = np.cumsum(rng.random(100_000) < 1 / 12) % 2
    whole = time_in_states(labels, Timeline.of(len(labels)), 3)
    cut = time_in_states(labels, Timeline.of(len(labels), rng.random(len(labels)) > 0.15), 3)
    assert_allclose(whole["dwell"][:2] * whole["visits"][:2], np.bincount(labels))
    assert_allclose(cut["dwell"], [12, 12, np.nan], rtol=0.05)
    assert cut["visits"][0] > 2 * whole["visits"][0] and cut["occupancy"][2] == 0


def test_the_own_share_is_one_for_people_and_near_zero_for_slow_shared_states(rng):
    timeline = Timeline.of([200] * 300)
    assert own_share(np.repeat(np.arange(300) % 3, 200), timeline) == pytest.approx(1)
    assert abs(own_share(np.cumsum(rng.random(60_000) < 1 / 15) % 3, timeline)) < 0.02


def test_probabilities_add_to_one_when_a_state_is_dropped():
    assert_allclose(kept_states(np.array([[0.5, 0.3, 0.2]]), np.array([2, 0])), [[2 / 7, 5 / 7]])
