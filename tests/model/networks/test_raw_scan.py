"""Motion from the images, responses to a task, and figures that add up."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor, run_glm
from numpy.testing import assert_allclose
from scipy import ndimage, signal

import plds_cli as plds
from plds_cli.inputs.cleaning.displacement import measured_motion
from plds_cli.inputs.spaces import Grid
from plds_cli.model.core.records import Timeline
from plds_cli.model.networks.labels import labelled
from plds_cli.model.networks.reliability import Repeats
from plds_cli.model.networks.responses import task_responses
from plds_cli.model.networks.variance import variance_shares
from tests.support import rows

T, TR = 200, 2.0
DRIFT = np.vander(np.linspace(-1, 1, T), 2)


def blocks(first=12.0, length=12.0, period=22.5, volumes=T):
    onsets = np.arange(first, TR * volumes - length, period)
    return compute_regressor((onsets, 0 * onsets + length, 0 * onsets + 1), "spm", TR * np.arange(volumes))[0]


def test_planted_shifts_are_measured_in_millimetres(rng):
    image = 1000 + 3000 * ndimage.gaussian_filter(rng.standard_normal((28, 28, 28)), 2)
    shifts, grid = rng.uniform(-0.8, 0.8, (12, 3)), Grid.of(image.shape, np.diag([-4, 4, 4, 1.0]), 1)
    Y = np.array([ndimage.shift(image, mm / [-4, 4, 4], mode="nearest").ravel() for mm in shifts])
    found = measured_motion(Y + rng.standard_normal(Y.shape), np.ones(12, bool), grid, np.arange(grid.size))
    assert_allclose(found, np.hstack([shifts - shifts.mean(axis=0), 0 * shifts]), atol=0.1)
    assert measured_motion(Y - Y.mean(axis=0), np.ones(12, bool), grid, np.arange(grid.size)) is None


def test_a_raw_scan_is_warned_of_and_what_follows_its_head_is_an_artefact(data):
    fit = plds.fit(data / "retest/run1_raw.nii.gz", mask=data / "retest/mask.nii.gz", dim=20, fwhm=6)
    assert "needs motion correction" in fit.info["warnings"][0]
    motion = np.loadtxt(data / "retest/run1.par") * [50, 50, 50, 1, 1, 1]
    following = np.abs(np.corrcoef(fit.states.T, signal.detrend(motion.T))[:20, 20:]).max(axis=1) > 0.9
    assert following.any() and fit.components.artefacts[following].all()
    assert np.corrcoef(fit.carpet.displacement[1:], np.abs(np.diff(motion, axis=0)).sum(axis=1))[0, 1] > 0.9


def test_a_realigned_scan_is_not_warned_of_and_its_task_is_found_though_the_events_are_late(data):
    folder = data / "retest"
    options = {"mask": folder / "mask.nii.gz", "inputs": folder / "run1_events.tsv", "report": True}
    fit = plds.fit(folder / "run1.nii.gz", "out", dim=12, fwhm=6, **options)
    assert not any("motion" in warning for warning in fit.info["warnings"])
    clearest = pd.read_csv("out/responses.tsv", sep="\t").sort_values("p").iloc[0]
    assert clearest["supported"] and clearest["low"] > 1 and -4 < clearest["delay"] < -1.5
    page = Path("out/report.html").read_text()
    assert all(words in page for words in ("Responses to the task", "DVARS", "measured from the images"))
    assert "each known input on each network" not in page
    alarms = []
    for length in (7, 9, 15, 17, 19, 26, 29, 33, 37, 40):
        made_up, drift = blocks(5, length, 2 * length, 209), np.vander(np.arange(209), 2)
        alarms.append((task_responses(fit.evidence.series, made_up, drift, fit.timeline, TR).q <= 0.05).any())
    assert sum(alarms) <= 2


def test_a_network_near_a_limit_or_that_hardly_repeats_is_doubtful_and_two_signs_add_up():
    measures = {"rim": np.array([0.3, 0.68, 0.3, 0.7]), "high_frequency": np.array([0.1, 0.1, 0.1, 0.42])}
    found = labelled(Repeats(np.array([0.8, 0.8, 0.1, 0.8])), measures, np.ones(4), None)
    assert found.labels == ("signal", "signal", "signal", "artefact")
    assert found.doubtful.tolist() == [False, True, True, False]


@pytest.mark.parametrize("late", [-3, 0, 3])
def test_a_response_keeps_its_sign_and_delay_when_the_events_are_off(rng, late):
    noise, response = signal.lfilter([1], [1, -0.5], rng.standard_normal((T, 3)), axis=0), blocks()
    series = noise + response * [4, 0, 0]
    found = task_responses(series, blocks(12 + late), DRIFT, Timeline.of(T), TR)
    assert (found.q[:, 0] <= 0.05).tolist() == [True, False, False]
    assert found.delay[0, 0] == pytest.approx(-late, abs=0.75)
    assert found.low[0, 0] > 0
    assert late or found.low[0, 0] < 4 * np.ptp(response) / series[:, 0].std() < found.high[0, 0]


def test_rises_and_dips_agree_with_nilearns_glm(rng):
    inputs = np.hstack([blocks(10, 16, 70), blocks(45, 16, 70)])
    series = signal.lfilter([1], [1, -0.4], rng.standard_normal((T, 2)), axis=0) + inputs @ [[3, -3], [0, 2]]
    series /= signal.detrend(series, axis=0).std(axis=0)
    found = task_responses(series, inputs, DRIFT, Timeline.of(T), TR)
    theirs = [next(iter(run_glm(y[:, None], np.hstack([inputs, DRIFT]))[1].values())).theta[:2, 0] for y in series.T]
    assert_allclose(found.weight, np.ptp(inputs, axis=0) * theirs, atol=0.2)


def test_slow_noise_with_gaps_gives_uniform_p_values(rng):
    series = signal.lfilter([1], [1, -1.2, 0.35], rng.standard_normal((T, 400)), axis=0)
    timeline = Timeline.of(T, np.arange(T) % 60 != 30)
    found = task_responses(series, np.hstack([blocks(10, 30, 60), np.zeros((T, 1))]), DRIFT, timeline, TR)
    assert 0.01 < np.mean(found.p[:, 0] < 0.05) < 0.08
    assert np.isnan(found.p[:, 1]).all()


def test_shares_of_variance_are_the_networks_own_where_they_do_not_overlap(rng):
    states = rng.standard_normal((500, 2)) @ [[1, 0.8], [0, 0.6]]
    C = np.kron(np.eye(2), np.ones((5, 1))) * [1, 2]
    own = np.square(states).mean(axis=0) * [1, 4]
    assert_allclose(variance_shares(C, states), own / own.sum())


def test_each_of_many_parcels_has_a_z_map_of_its_own_and_is_anatomy(data):
    folder = data / "wholebrain/rest"
    short = nib.load(folder / "bold.nii.gz").slicer[..., :60]
    fit = plds.fit(short, "out", mask=folder / "mask.nii.gz", nodes=str(data / "atlases/aal.nii.gz"))
    assert fit.dim > 100
    assert (
        np.mean(
            [z[inside].mean() > z[~inside].mean() + 0.3 for z, inside in zip(fit.zmaps.T, fit.C.T > 0, strict=True)]
        )
        > 0.95
    )
    assert (np.abs(fit.zmaps) > 3.1).mean(axis=0).max() < 0.3
    table = rows("out/components.tsv")
    assert (table[0]["name"], table[0]["atlas_label"]) == ("PLDS_000", "1")
    assert not any("rim" in row["reason"] or "ventricles" in row["reason"] for row in table)


def test_a_low_pass_filter_costs_a_response_neither_its_height_nor_its_error_rate(rng):
    inputs, sos = np.hstack([blocks(10, 20, 80), blocks(50, 20, 80)]), signal.butter(4, 0.32, output="sos")
    series = signal.sosfiltfilt(sos, rng.standard_normal((T, 100)) + 2 * inputs[:, :1], axis=0)
    found = task_responses(series, inputs, DRIFT, Timeline.of(T), TR)
    assert np.mean(found.weight[:, 0] * series.std(axis=0)) / np.ptp(inputs[:, 0]) == pytest.approx(2, rel=0.15)
    assert np.mean(found.p[:, 1] < 0.05) <= 0.1


def test_a_small_mask_shows_the_motion_of_the_whole_head(data):
    mask = nib.load(data / "retest/mask.nii.gz")
    small = np.zeros(mask.shape, np.uint8)
    small[26:38, 10:18, 12:18] = 1
    nib.Nifti1Image(small, mask.affine, mask.header).to_filename("small.nii")
    raw, realigned = (plds.fit(data / f"retest/{run}.nii.gz", mask="small.nii", dim=6) for run in ("run1_raw", "run1"))
    assert "needs motion correction" in " ".join(raw.info["warnings"])
    assert "motion" not in " ".join(realigned.info["warnings"])
    steps = np.abs(np.diff(np.loadtxt(data / "retest/run1.par"), axis=0)) @ [50, 50, 50, 1, 1, 1]
    assert np.corrcoef(raw.carpet.displacement[1:], steps)[0, 1] > 0.9
    assert {"motion", "position"} <= set(raw.components.measures)
    assert realigned.components.labels[0] == "signal"
