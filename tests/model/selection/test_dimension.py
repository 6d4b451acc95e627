"""The number of networks."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import plds_cli as plds
from plds_cli.model.selection.dimension import elbows, profile_likelihood
from plds_cli.model.selection.noise import largest_eigenvalue
from plds_cli.model.simulation import System, sparse_graph
from scripts.evaluation.beds import FIRST_SEED, Canvas, as_image, ball, smooth_noise
from tests.support import cli, rows, save_study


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


@pytest.mark.parametrize(("space", "time"), [([1.0], [1.0]), ([0.2, 1, 4], [0.5, 2])])
def test_the_noises_largest_eigenvalue_is_that_of_a_simulation(rng, space, time):
    rows, columns = np.repeat(time, 1200 // len(time)), np.repeat(space, 2400 // len(space))
    noise = rng.standard_normal((1200, 2400)) * np.sqrt(np.outer(rows, columns))
    laws = (np.unique(each, return_counts=True) for each in (columns, rows))
    assert largest_eigenvalue(*laws) == pytest.approx(np.linalg.norm(noise, 2) ** 2, rel=0.04)


@pytest.mark.parametrize(("d", "within"), [(4, 1), (11, 2), (18, 3)])
def test_networks_are_counted_under_realistic_noise(data, d, within):
    canvas = Canvas(Path())
    for seed in range(FIRST_SEED, FIRST_SEED + 3):
        assert abs(plds.select_dim(canvas.realistic(seed, d)[0], mask=canvas.mask).dim - d) <= within


def test_realistic_noise_alone_has_no_network(data):
    canvas = Canvas(Path())
    scan = canvas.realistic(FIRST_SEED, gain=0)[0]
    result = cli("select-dim --json", scan, "--mask", canvas.mask)
    found = json.loads(result.stdout)
    assert (found["dim"], found["scans"][0]["above_noise"]) == (1, 0)
    assert "above the noise" in result.stderr
    assert set(plds.fit(scan, mask=canvas.mask, dim=3).components.labels) == {"noise"}


def test_a_recursive_filters_ringing_is_no_network(rng):
    Y = System(sparse_graph(3, rng), rng.standard_normal((1000, 3))).sample(200, 1, rng)[1]
    assert plds.select_dim(signal.sosfiltfilt(signal.butter(4, [0.04, 0.4], "band", output="sos"), Y, axis=0)).dim == 3


@pytest.mark.parametrize("command", ["batch", "group"])
def test_a_study_whose_d_reaches_into_the_noise_says_so(command):
    save_study("study", 1)
    for d in (3, 7):
        cli(f"{command} study --mask mask.nii.gz -d {d} -o {d}")
        assert {"noise" in row["warnings"] for row in rows(f"{d}/summary.tsv")} == {d == 7}


def test_a_group_of_noise_has_no_network_and_people_who_differ_add_none(rng):
    noise = [as_image(100 + smooth_noise((7, 7, 7), 150, 6, rng)) for _ in range(8)]
    for k, scan in enumerate(noise):
        scan.to_filename(f"sub-{k}.nii")
    as_image(ball(3)).to_filename("ball.nii")
    assert "nothing stands above the noise" in cli("group --mask ball.nii --light -o out", *Path().glob("sub-*")).stderr
    assert {row["dim"] for row in plds.group(save_study("study", 6), "moved", mask="mask.nii.gz", light=True)} == {3}


def test_a_group_finds_networks_too_weak_for_any_one_scan_unless_it_takes_the_mean(rng):
    maps = rng.standard_normal((60, 4)) * [1, 1, 0.13, 0.13]
    for k in range(20):
        np.save(f"sub-{k}.npy", System(0.3 * np.eye(4), maps).sample(100, 1, rng)[1])
    scans = sorted(Path().glob("sub-*"))
    assert plds.group(scans, "all", light=True)[0]["dim"] == 4
    assert plds.group(scans, "mean", light=True, dim_from="mean")[0]["dim"] == (mean := plds.select_dim(scans).dim) < 4
    assert plds.group(scans, "paper", light=True, config="paper", max_iter=2)[0]["dim"] == mean


@pytest.mark.parametrize(("regions", "volumes"), [(30, 2000), (90, 300), (600, 300)])
def test_regions_of_unequal_noise_add_no_network(rng, regions, volumes):
    Y = System(0.3 * np.eye(3), rng.standard_normal((regions, 3))).sample(volumes, 0, rng)[1]
    assert plds.select_dim(Y + rng.standard_normal(Y.shape) * rng.uniform(0.3, 2, regions)).dim == 3
