from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

import plds_cli as plds
from plds_cli.model.simulation import System, sparse_graph
from scripts.evaluation.spikes import bits_per_spike
from tests.model.latent.test_latent import LINKS
from tests.support import cli, refused, rows

POISSON = "--observations poisson"


def planted(rng, link="exp", trials=12):
    system = System(sparse_graph(3, rng), rng.standard_normal((50, 3)) * (0.3 if link == "exp" else 0.8))
    states = np.array([system.sample(40, 0, rng)[0] for _ in range(trials)])
    return system, states.reshape(-1, 3), rng.poisson(LINKS[link](states @ system.C.T + 0.5))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("inference", ["laplace", "variational"])
def test_the_latent_subspace_is_recovered(rng, link, inference):
    system, states, counts = planted(rng, link)
    fit = plds.fit(counts, observations="poisson", link=link, inference=inference, dim=3)
    assert fit.timeline.lengths == (40,) * 12
    assert np.cos(subspace_angles(fit.C, system.C)).min() >= 0.9
    assert np.cos(subspace_angles(fit.states, states)).min() >= 0.9
    assert fit.counts.offset.mean() == pytest.approx(0.5, abs=0.1)


def test_variational_em_raises_its_bound_at_every_iteration(rng):
    fit = plds.fit(planted(rng)[2], observations="poisson", dim=3, lambda_a=40, tol=0, max_iter=12)
    assert (np.diff(fit.objective) < 0).all()
    assert (fit.A == 0).any()


def test_covariates_and_history_are_recovered(rng):
    stimulus, latent = rng.standard_normal(1500), System(0.9 * np.eye(1), np.full((12, 1), 0.2)).sample(1500, 0, rng)[1]
    counts, tuning = np.zeros((1500, 12)), np.linspace(-0.5, 0.5, 12)
    for t in range(1500):
        counts[t] = rng.poisson(np.exp(0.5 + latent[t] + stimulus[t] * tuning - 0.2 * counts[t - 1]))
    np.savetxt("stimulus.txt", stimulus)
    D = plds.fit(counts, "out", observations="poisson", dim=1, covariates="stimulus.txt", history=True).counts.D
    assert_allclose(D[:, 0], tuning, atol=0.08)
    assert_allclose(D[:, 1:], -0.2 * np.eye(12), atol=0.08)
    refused("predict out", says="covariates")


def test_other_commands_take_a_fit_of_counts_or_say_why_not(rng):
    counts = planted(rng)[2]
    counts[:, :, 7] = 0
    np.save("a.npy", counts[:6])
    np.savetxt("b.csv", counts[6:].reshape(-1, 50), "%d", ",")
    assert "never fire" in cli(f"fit a.npy {POISSON} -d 3 --report --history").stderr
    cli(f"batch b.csv {POISSON} -d 3 -o more")
    assert "Poisson observations" in Path("a.plds/report.html").read_text()
    assert plds.compare(["a.plds", "more/b.plds"]).distances["subspace"][0, 1] < 0.25
    cli("predict a.plds --steps 15")
    assert float(rows("a.forecast/region.tsv")[-1]["mean"]) == pytest.approx(counts.mean(), rel=0.2)
    assert plds.predict("a.plds", scan="b.csv").scores.volumes[0] == counts[6:, :, 0].size - 1


@pytest.mark.parametrize(("value", "says"), [(-1, "negative"), (0.5, "fractional"), (np.nan, "missing")])
def test_what_is_not_a_count_is_an_error(rng, value, says):
    counts = rng.poisson(1, (4, 20, 6)).astype(float)
    counts[1, 2, 3] = value
    np.save("a.npy", counts)
    refused(f"fit a.npy {POISSON}", says=[says, "bin 22, neuron 3"])
    refused("fit a.npy", says=POISSON)
    refused(f"fit a.npy {POISSON} --fwhm 3", says="--fwhm", status=2)
    refused("fit a.npy --history", says=POISSON, status=2)


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_held_out_neurons_are_predicted_better_than_by_their_mean_rates(data, method):
    assert bits_per_spike(np.load(data / "spikes/counts_trial_bin_neuron.npy"), method, 4, 0) > 0.05


@pytest.mark.parametrize("history", [False, True])
def test_new_trials_are_scored_from_their_past_alone(rng, history):
    system = System(np.array([[0.9, 0.2], [-0.2, 0.9]]), 0.25 * rng.standard_normal((25, 2)))
    rates = np.exp(np.array([system.states(40, rng) for _ in range(40)]) @ system.C.T)
    counts = rng.poisson(rates)
    np.save("old.npy", counts[:25])
    fit = plds.fit("old.npy", "fit", observations="poisson", dim=2, history=history)
    refused("predict fit --scan old.npy", says="has seen all")
    np.save("new.npy", counts[25:])
    found = plds.predict(fit, "out", scan="new.npy", steps=3)
    assert found.scores.volumes.tolist() == [15 * 39, 15 * 38, 15 * 37]
    assert found.scores.r2["plds"][0] > max(found.scores.r2[name][0] for name in ("ar1", "last"))
    assert 0.93 < found.scores.coverage[0] < 0.99
    later = found.mean.reshape(15, 40, 25)[:, 1:]
    assert found.scores.mse["plds"][0] == pytest.approx(np.square(later - counts[25:, 1:]).mean())
    counts[25:, 20:] = 0
    np.save("new.npy", counts[25:])
    assert_allclose(plds.predict(fit, scan="new.npy", steps=3).mean[:21], found.mean[:21])
