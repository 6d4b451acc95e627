"""Counts as labs save them, and what a fit of them gives."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import plds_cli as plds
from plds_cli.inputs.counts import load_counts
from plds_cli.options.commands import FitOptions
from scripts.evaluation.spikes import bits_per_spike, new_trials, simulated
from tests.support import cli, refused, rows

POISSON = {"observations": "poisson", "dim": 2, "max_iter": 20}


def read(*scans, **options):
    return load_counts(scans, FitOptions(**options))


def same(first, second):
    assert_array_equal(first.counts, second.counts)
    return first.timeline.lengths == second.timeline.lengths


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        ("neurons-in-rows", "counts.npy", {"orientation": "region-rows"}),
        ("wrong-matlab-variable", "session.mat", {}),
        ("trial-column", "counts.csv", {}),
        ("unit-numbers-as-header", "counts.csv", {}),
        ("padded-trials", "counts.npy", {}),
    ],
)
def test_each_layout_gives_the_clean_counts(data, name, file, options):
    folder = data.parent / "faults/labs" / name
    assert same(read(folder / file, **options), read(*sorted(folder.glob("clean*"))))


def test_other_instances_of_each_layout(rng):
    counts = rng.poisson(1, (5, 30, 12))
    flat, trial = counts.reshape(-1, 12), np.repeat([7, 3, 9, 1, 4], 30)
    np.savez("both.npz", counts=counts, conditions=np.eye(5)[:, :2])
    sparse.save_npz("sparse.npz", sparse.csr_array(flat))
    io.savemat("sparse.mat", {"info": np.ones((5, 3)), "spikes": sparse.csc_array(flat)})
    np.savetxt("units.csv", np.vstack([rng.permutation(200)[:12], flat]), "%d", ",")
    frame = pd.DataFrame(flat).add_prefix("unit").assign(Trial_ID=trial, time_ms=np.tile(20 * np.arange(30), 5))
    frame.to_csv("last.tsv", sep="\t", index=False)
    for scan in ("both.npz", "last.tsv", frame):
        assert same(read(scan), read(counts))
    for scan in ("sparse.npz", "sparse.mat", "units.csv"):
        assert same(read(scan), read(flat))
    assert same(read(counts.swapaxes(1, 2), orientation="region-rows"), read(counts))
    io.savemat("two.mat", {"a": flat, "b": flat})
    frame.sort_values("time_ms", kind="stable").to_csv("mixed.csv", index=False)
    frame.assign(Trial_ID=np.where(np.arange(150) == 4, np.nan, trial)).to_csv("gap.csv", index=False)
    refused("fit gap.csv --observations poisson", says=["no trial in row 5"])
    refused("fit two.mat --observations poisson", says=["a (150 × 12)", "b (150 × 12)"])
    refused("fit mixed.csv --observations poisson", says=["Sort it"])


def test_spike_times_are_refused_with_the_way_out(data, rng):
    for name, file in (("spike-times", "spike_times.npy"), ("counts-called-an-image", "session.nwb")):
        shutil.copy(data.parent / "faults/labs" / name / file, file)
    times, units = np.sort(rng.integers(10**6, size=500)), rng.integers(16, size=500)
    np.save("alone.npy", times)
    pd.DataFrame({"cluster": units, "sample": times}).sort_values("cluster", kind="stable").to_csv(
        "by_unit.csv", index=False
    )
    pd.DataFrame({"time": times / 3e4, "cluster": units}).to_csv("seconds.csv", index=False)
    np.savetxt("plain.txt", np.column_stack([np.unique(times)[:400], units[:400]]), "%d")
    for file in ("spike_times.npy", "session.nwb", "alone.npy", "by_unit.csv", "seconds.csv", "plain.txt"):
        refused(f"fit {file} --observations poisson -d 2", says=["spike times", ".npy"])


def test_rates_have_the_shape_of_the_counts_and_states_their_trial_and_bin(rng):
    counts = simulated(rng, 8, 20, 12)[0].astype(float)
    counts[:, :, 3], counts[2, 15:] = 0, np.nan
    np.save("counts.npy", counts)
    fit = plds.fit("counts.npy", "out", **POISSON)
    rates = np.load("out/rates.npy")
    assert_array_equal(np.isnan(rates), np.isnan(counts))
    assert_allclose(np.nanmean(rates, axis=(0, 1)), np.nanmean(counts, axis=(0, 1)), atol=0.03)
    assert_array_equal(plds.load_fit("out").rates, rates)
    turned = plds.fit(counts.swapaxes(1, 2), orientation="region-rows", **POISSON)
    assert_allclose(turned.rates, rates.swapaxes(1, 2))
    last = rows("out/timecourses.tsv")[54:56]
    assert [(row["trial"], row["bin"]) for row in last] == [("2", "14"), ("3", "0")] and len(fit.states) == 155


def test_an_array_takes_one_table_of_inputs_and_the_time_in_the_trial_needs_none(rng):
    counts = simulated(rng, 14, 20, 12)[0]
    cosines = np.cos(np.pi * np.outer(np.arange(20) + 0.5, [1, 2]) / 20)
    np.save("counts.npy", counts[:10])
    by_file = plds.fit("counts.npy", inputs=cosines, **POISSON)
    timed = plds.fit(counts[:10], "timed", trial_cosines=2, **POISSON)
    for other in (
        plds.fit(counts[:10], inputs=cosines, **POISSON),
        plds.fit(list(counts[:10]), inputs=cosines, **POISSON),
        timed,
    ):
        assert_allclose(other.rates, by_file.rates, rtol=1e-5)
    scores = plds.predict(by_file, scan=counts[10:], inputs=cosines).scores
    np.save("new.npy", counts[10:])
    assert f"neurons: {scores.co_smoothing:.3f} bits" in cli("predict timed --scan new.npy -o scores").stdout
    assert float(rows("scores/scores.tsv")[0]["bits_per_spike"]) == pytest.approx(scores.bits_per_spike[0], abs=1e-5)
    assert plds.predict(timed, steps=3).mean.shape == (3, 12)
    refused("fit counts.npy --observations poisson --trial-cosines 20", says=["fewer cosines"])


def test_new_trials_are_inferred_under_a_fits_parameters(rng):
    counts = simulated(rng, 14, 20, 12)[0]
    fit = plds.fit(counts[:10], "first", trial_cosines=2, link="softplus", **POISSON)
    np.save("all.npy", counts)
    cli("fit all.npy --observations poisson --nodes first -o again --report")
    again = plds.load_fit("again")
    assert_array_equal(again.A, fit.A)
    assert_array_equal(again.C, fit.C)
    assert_allclose(np.load("again/rates.npy")[:10], fit.rates, rtol=0.02)
    assert (again.info["n_volumes"], again.info["name"], again.info["options"]["link"]) == (280, "all", "softplus")
    refused("fit all.npy --observations poisson --nodes first -d 3 -o no", says=["--dim"], status=2)
    assert not Path("no").exists()
    own, average = new_trials(rng)
    assert own >= 0.85 and own > average


def test_co_smoothing_sees_no_held_out_neuron_and_beats_the_trial_average(data, rng):
    noise = rng.poisson(1, (30, 20, 12))
    fit = plds.fit(noise[:20], history=True, **POISSON)
    assert fit.info["bits_per_spike"] > 0 > plds.predict(fit, scan=noise[20:]).scores.co_smoothing
    counts = np.load(next(data.glob("spikes/*.npy")))
    assert bits_per_spike(counts, "timed", 4, 0) > bits_per_spike(counts, "average", 2, 0)
