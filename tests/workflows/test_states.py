import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group
from sklearn.metrics import normalized_mutual_info_score

import plds_cli as plds
from plds_cli.model.latent.observations import GaussianObservations
from plds_cli.model.states.slds import Plain, fit_switching, one_step_scores
from plds_cli.model.states.summary import accuracy
from plds_cli.options.commands import StatesOptions
from tests.support import cli, matched, refused, rows

QUICK = {"sweeps": 120, "chains": 2}


def switching_var(K, rng, T=720, d=5, dwell=60):
    graphs, labels, x = 0.8 * ortho_group.rvs(d, 3, rng), np.arange(T) // dwell % K, rng.standard_normal((T, d))
    for t in range(1, T):
        x[t] += graphs[labels[t]] @ x[t - 1]
    return x, labels, graphs


def seen_through_voxels(x, rng, p=60):
    return x @ rng.standard_normal((x.shape[1], p)) + rng.standard_normal((len(x), p))


@pytest.mark.parametrize("model", ["ihmm-var", "sticky-var"])
def test_three_planted_states_are_found_with_their_graphs(rng, model):
    x, labels, graphs = switching_var(3, rng)
    found = plds.states(x, model=model, standardize=False, **QUICK)
    assert (found.count, found.supported) == (3, True)
    assert normalized_mutual_info_score(labels, found.labels) >= 0.9
    assert found.agreement > 0.95
    assert_allclose(found.estimate.graphs[found.labels[[30, 90, 150]]], graphs, atol=0.17)
    assert_allclose(found.estimate.covariances, [np.eye(5)] * 3, atol=0.35)


@pytest.mark.parametrize("model", ["ihmm-var", "sticky-var", "var-mixture"])
@pytest.mark.parametrize(("T", "d"), [(500, 5), (200, 11)])
def test_one_planted_state_is_one_state(rng, model, T, d):
    found = plds.states(switching_var(1, rng, T, d)[0], model=model, **QUICK)
    assert (found.count, found.supported) == (1, False)


def test_the_mixture_separates_distinct_vars(rng):
    x, labels, _ = switching_var(2, rng, d=8)
    found = plds.states(x, model="var-mixture", **QUICK)
    assert (found.count, found.supported) == (2, True)
    assert accuracy(labels, found.labels) > 0.9


def test_the_covariance_model_invents_states_on_var_data_but_not_the_reverse(rng):
    x = rng.standard_normal((600, 4))
    for t in range(1, 600):
        x[t] += 0.9 * x[t - 1]
    np.save("var.npy", x)
    assert (
        "one-state VAR predicts held-out volumes as well"
        in cli("states var.npy --model ihmm-cov --sweeps 100 -o out").stderr
    )
    assert json.loads(Path("out/states.json").read_text())["n_states"] > 2
    assert not list(Path("out").glob("*connectivity*"))
    labels = np.arange(600) // 50 % 3
    x = np.einsum("tij,tj->ti", rng.standard_normal((3, 4, 4))[labels], rng.standard_normal((600, 4)))
    for model in ("ihmm-cov", "ihmm-var"):
        assert normalized_mutual_info_score(labels, plds.states(x, model=model, holdout=0, **QUICK).labels) >= 0.9


def test_outputs_respect_runs_censoring_order_and_seed(rng):
    x, _, _ = switching_var(2, rng, 480)
    Path("none.txt").touch()
    np.savetxt("gone.txt", [0, 100])
    line = "states a.npy b.npy --censor none.txt --censor gone.txt --order 2 --sweeps 60 --chains 2 --tr 2 --seed 5"
    for name in ("out", "again"):
        np.save("a.npy", x[:240])
        np.save("b.npy", x[240:])
        cli(f"{line} -o {name}")
        x[[240, 340]] = 1e6
    assert Path("out/states.tsv").read_text() == Path("again/states.tsv").read_text()
    table = rows("out/states.tsv")
    assert (len(table), table[340]["run"], table[340]["volume"], table[340]["censored"]) == (480, "1", "100", "1")
    assert len(rows("out/state_0_connectivity.tsv")[0]) == 1 + 2 * 5
    assert [row["model"] for row in rows("out/heldout.tsv")] == ["ihmm-var", "one state", "one-state VAR"]
    occupancy = rows("out/occupancy.tsv")
    assert (sum(int(row["volumes"]) for row in occupancy), sum(int(row["visits"]) for row in occupancy)) == (478, 9)
    assert float(occupancy[0]["dwell_seconds"]) == pytest.approx(
        2 * int(occupancy[0]["volumes"]) / int(occupancy[0]["visits"])
    )
    with h5py.File("out/states.h5") as file:
        assert_array_equal(file["labels"], [int(row["state"]) for row in table])
        assert_allclose(file["transitions"][()].sum(axis=1), 1)


def test_inputs_that_cannot_have_states_say_why(scene, rng):
    for name, d in (("a", 2), ("b", 3)):
        plds.fit(scene.series, name, dim=d)
    np.save("wide.npy", scene.series)
    np.save("short.npy", scene.series[:, :40])
    np.save("copies.npy", scene.series[:, [0, 1, 1]])
    refused("states a b -o out", says="one frame")
    refused("states wide.npy -o out", says="limit of 100")
    refused("states short.npy -o out", says="too few")
    refused("states copies.npy -o out", says="copies")
    refused("states a --model slds --holdout 79 -o out", says="too few for 2 states")
    refused("states short.npy --model slds -o out", says="starts from a fit")
    for option in ("--n-states 3", "--state-maps", "--high-pass 0.1"):
        refused(f"states a {option} -o out", says=option.split()[0], status=2)


@pytest.mark.parametrize("model", ["slds", "rslds"])
def test_switching_models_recover_regimes_from_the_voxels(rng, model):
    x, labels, _ = switching_var(3, rng, d=4)
    found = plds.states(plds.fit(seen_through_voxels(x, rng), dim=4), "out", model=model, n_states=3, chains=2)
    assert accuracy(labels, found.labels) >= 0.9
    assert found.supported
    assert (found.estimate.graphs == 0).any()
    assert len(rows("out/states.tsv")) == 720


def test_switching_finds_no_support_in_stationary_data(rng):
    assert not plds.states(
        plds.fit(seen_through_voxels(switching_var(1, rng)[0], rng), dim=5), model="slds", chains=1
    ).supported


def test_own_maps_gain_nothing_from_having_seen_the_held_out_volumes(rng):
    np.save("y.npy", seen_through_voxels(switching_var(1, rng, 200, 3)[0], rng, 6000))
    found = plds.states(plds.fit("y.npy", dim=3), model="slds", state_maps=True, chains=1, sweeps=10)
    assert found.held_out_table()[-1]["gain"] < 0


def test_rslds_forecasts_better_where_switches_depend_on_the_state(rng):
    x, labels = np.zeros((1000, 2)), np.zeros(1000, int)
    for t in range(1, 1000):
        labels[t] = x[t - 1, 0] > 0
        x[t] = 0.85 * x[t - 1] + [0.5 * x[t - 1, 1], 3 - 6 * labels[t]] + 0.6 * rng.standard_normal(2)
    fit, errors, scores = plds.fit(seen_through_voxels(x, rng), dim=2), {}, {}
    plain = Plain(fit.dynamics, GaussianObservations.of([[fit.evidence]], fit.timeline.observed), fit.timeline)
    for model in ("slds", "rslds"):
        belief = fit_switching(plain, np.arange(1000) < 750, 2, StatesOptions(model=model), rng).state
        score, forecast = one_step_scores(plain, belief)
        errors[model], scores[model] = np.square((forecast - fit.states) @ fit.C.T)[750:].mean(), score[750:].mean()
    assert accuracy(labels[:750], belief.weights.argmax(axis=1)) >= 0.9
    assert errors["rslds"] < 0.7 * errors["slds"]
    assert scores["rslds"] > scores["slds"] + 0.1


def test_each_state_can_have_its_own_maps(rng):
    x, labels, _ = switching_var(2, rng, d=3)
    maps = rng.standard_normal((60, 3)) + 0.3 * rng.standard_normal((2, 60, 3))
    np.save("y.npy", np.einsum("tpd,td->tp", maps[labels], x) + rng.standard_normal((720, 60)))
    fit = plds.fit("y.npy", dim=3, standardize=False)
    found = plds.states(fit, "out", model="slds", state_maps=True, chains=1)
    assert accuracy(labels, found.labels) > 0.95
    for own, truth in zip(found.estimate.maps[found.labels[[30, 90]]], maps, strict=True):
        explained = [matched(truth, C @ np.linalg.pinv(C) @ truth)[2] for C in (own, fit.C)]
        assert explained[0] > max(0.99, explained[1])
    assert len(rows("out/state_1_maps.tsv")) == 60
    np.save("y.npy", np.load("y.npy")[::-1])
    with pytest.raises(plds.PldsError, match="has changed"):
        plds.states(fit, model="slds", state_maps=True)


@pytest.mark.parametrize("inference", ["laplace", "variational"])
def test_switching_combines_with_counts(rng, inference):
    x, labels, _ = switching_var(2, rng, 600, 3)
    fit = plds.fit(
        rng.poisson(np.exp(1 + x @ rng.standard_normal((3, 50)) / 5)),
        observations="poisson",
        dim=3,
        inference=inference,
    )
    found = plds.states(fit, model="slds", chains=1)
    assert accuracy(labels, found.labels) >= 0.9
    assert found.supported
