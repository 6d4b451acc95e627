import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import plds_cli as plds
from plds_cli.model.forecast.drift import Drift
from plds_cli.model.forecast.forecaster import Forecaster, forecast_mean, forecast_variance
from plds_cli.model.forecast.scoring import Contest
from scripts.evaluation.forecasts import SETS, low_passed, one_step
from tests.model.core.test_kalman import problem
from tests.support import Scene, cli, dense_posterior, refused, rows
from tests.workflows.test_fit import driven


def test_forecast_of_the_plain_model_equals_the_dense_gaussian(rng):
    data, dynamics, emission = problem(0, [10], 0, inputs=1)
    timeline, C, region = replace(data.timeline, observed=np.arange(10) < 7), emission.C, rng.random(5)
    means, covs, _ = dense_posterior(data.Y, dynamics.A, C, emission.R, dynamics.pi0, timeline, dynamics.B)
    plain = Forecaster(
        np.zeros(5), 0.0, rng.random(5), emission.R, np.zeros(5), dynamics.A, np.eye(3), np.eye(3), np.ones(1)
    )
    assert_allclose(forecast_mean(plain, dynamics, C, means[6], data.Y[6], timeline.inputs[7:]), means[7:] @ C.T)
    dense = np.array([C @ covs[t, :, t] @ C.T + np.diag(emission.R) for t in (7, 8, 9)])
    voxels, total = forecast_variance(plain, dynamics.A, C, covs[6, :, 6], 3, region)
    assert_allclose(voxels, dense.diagonal(axis1=1, axis2=2))
    assert_allclose(total, dense @ region @ region)


def test_causal_cleaning_is_least_squares_on_the_past(rng):
    X, raw = np.column_stack([np.ones(30), rng.standard_normal(30)]), rng.standard_normal((30, 4))
    drift = Drift(
        lambda times, _: X[times], np.linalg.pinv(X[:10]) @ raw[:10], np.linalg.inv(X[:10].T @ X[:10]), np.ones(4), 10
    )
    for t, (cleaned, _, _) in enumerate(drift.walk(raw, np.ones(30, bool))):
        past = slice(max(t + 1, 10))
        assert_allclose(cleaned, raw[t] - X[t] @ np.linalg.pinv(X[past]) @ raw[past])


def test_forecast_files_are_in_the_scans_units_and_need_no_scan(scene):
    ramp = scene.values + 3 * np.arange(80, dtype=np.float32)
    cli("fit --mask mask.nii.gz -d 3 -o scan.plds", scene.save("ramp.nii", ramp))
    Path("ramp.nii").unlink()
    part = scene.mask & (np.arange(5) < 2)
    cli(
        "predict scan.plds/model.h5 --steps 20 --level 0.6 --band-region",
        scene.save_mask("part.nii", part.astype(np.uint8)),
    )
    mean, sd = (nib.load(f"scan.forecast/{name}.nii.gz") for name in ("forecast", "forecast_sd"))
    assert (mean.shape, mean.header.get_zooms()[3]) == ((12, 9, 5, 20), 2)
    assert mean.get_fdata()[scene.mask][:, -1].mean() == pytest.approx(1000 + 3 * 99, abs=15)
    assert np.median(sd.get_fdata()[scene.mask][:, -1] / scene.series.std(axis=0)) == pytest.approx(1, abs=0.15)
    last = {key: float(value) for key, value in rows("scan.forecast/region.tsv")[-1].items()}
    assert (last["volume"], last["mean"]) == (99, pytest.approx(mean.get_fdata()[part][:, -1].mean()))
    assert last["upper"] - last["mean"] == pytest.approx(0.8416 * last["sd"], rel=1e-3)


def test_regions_of_a_table_are_chosen_by_name(scene):
    np.savetxt("t.csv", scene.series[:, ::60][:, :4], delimiter=",", header="a,b,c,d", comments="")
    found = plds.predict(plds.fit("t.csv", "t.plds", dim=1), "out", band_region="b,d", steps=2)
    assert_allclose(found.region["mean"], found.mean[:, [1, 3]].mean(axis=1))
    assert list(rows("out/forecast_sd.tsv")[1]) == list("abcd")
    refused("predict t.plds --band-region e", says="no region 'e'")


def test_held_out_volumes_have_no_say_in_the_fit(scene):
    expected = plds.fit(scene.save("cut.nii", scene.values[..., :60]))
    scene.values[..., 60:] *= np.nan
    assert_array_equal(plds.fit(scene.save("b.nii"), holdout=20).C, expected.C)


@pytest.mark.parametrize("scan", ["training", "other"])
@pytest.mark.parametrize("options", [{}, {"high_pass": 0.02, "fwhm": 5, "confounds": "c.txt", "censor": "gone.txt"}])
def test_no_prediction_depends_on_its_volume_or_a_later_one(scene, rng, monkeypatch, scan, options):
    confounds, forecasts, made = rng.standard_normal((80, 2)), Contest.forecasts, []
    np.savetxt("c.txt", confounds)
    np.savetxt("gone.txt", [5, 59, 65])
    fit = plds.fit("scan.nii.gz", mask="mask.nii.gz", dim=3, holdout=20, **options)
    monkeypatch.setattr(Contest, "forecasts", lambda *args: made[-1].append(forecasts(*args)) or made[-1][-1])
    values, results = scene.values if scan == "training" else Scene(seed=1).values, []
    for _ in range(2):
        made.append([])
        results.append(plds.predict(fit, scan=scene.save("b.nii", values), steps=3, **options).mean)
        values[..., 70:] += 100 * rng.standard_normal(values[..., 70:].shape)
        confounds[70:] += 5
        np.savetxt("c.txt", confounds)
    assert len(results[0]) == (20 if scan == "training" else 80)
    assert_array_equal(results[0][:-9], results[1][:-9])
    assert (results[0][-9] != results[1][-9]).any()
    assert_array_equal(*(np.hstack(own[:-9]) for own in made))  # the baselines too, at every horizon


def test_scores_can_be_recomputed_from_the_files(scene):
    cli("fit scan.nii.gz --mask mask.nii.gz -d 3 --holdout 20 --no-detrend")
    shutil.copy("scan.nii.gz", "renamed.nii.gz")
    found = json.loads(cli("predict scan.plds --scan renamed.nii.gz --steps 3 --json -o out").stdout)
    assert (found["horizons"], list(found["r2"]), len(found["coverage"])) == (
        [1, 2, 3],
        ["plds", "svd", "ar1", "last", "ar4", "var3"],
        3,
    )
    Y, predicted = scene.series, nib.load("out/predicted.nii.gz").get_fdata()[scene.mask].T
    table = {(row["method"], int(row["horizon"])): float(row["mse"]) for row in rows("out/scores.tsv")}
    assert table["plds", 1] == pytest.approx(np.square(Y[60:] - predicted).mean(), rel=1e-4)
    assert table["last", 3] == pytest.approx(np.square(Y[62:] - Y[59:-3]).mean())
    level, sd = (Y.cumsum(axis=0) / np.arange(1, 81)[:, None])[59:-1], Y[:60].std(axis=0)
    assert found["r2"]["plds"][0] == pytest.approx(
        1 - np.square((Y[60:] - predicted) / sd).sum() / np.square((Y[60:] - level) / sd).sum(), abs=1e-4
    )
    centred = (Y[:60] - Y[:60].mean(axis=0)) / sd
    own = (centred[1:] * centred[:-1]).sum(axis=0) / np.square(centred[:-1]).sum(axis=0)
    assert table["ar1", 1] == pytest.approx(np.square(Y[60:] - level - own * (Y[59:-1] - level)).mean())
    V = np.linalg.svd(centred, full_matrices=False)[2][:3].T
    step = V @ np.linalg.pinv(centred[:-1] @ V) @ centred[1:] @ V @ V.T
    assert table["svd", 1] == pytest.approx(np.square(Y[60:] - level - (Y[59:-1] - level) / sd @ step * sd).mean())
    assert_allclose(predicted[0], plds.predict("scan.plds", steps=1).mean[0], rtol=1e-6)
    assert all(Path("out", name).stat().st_size for name in ("scores.png", "region.png"))


def test_scans_that_cannot_be_scored_say_why(scene):
    np.savetxt("c.txt", np.sin(np.arange(80)))
    cli("fit scan.nii.gz --mask mask.nii.gz -d 3 --confounds c.txt")
    other = scene.save("other.nii", Scene(seed=1).values)
    refused("predict scan.plds --fwhm 4", says="--scan", status=2)
    refused("predict scan.plds --scan scan.nii.gz", says="--holdout")
    refused("predict scan.plds --scan", other, says="--confounds")
    refused("predict scan.plds --no-detrend --scan", other, says="differs from the fit's", status=2)
    refused("predict scan.plds --scan", scene.save("small.nii", scene.values[1:]), says="different grids")


def test_voxels_with_gaps_in_the_new_scan_are_left_out(scene):
    fit, values = plds.fit("scan.nii.gz", mask="mask.nii.gz"), Scene(seed=1).values
    values[3, 3, 3, 10] = np.nan
    found = plds.predict(fit, scan=scene.save("b.nii", values))
    assert (found.mean == 0).all(axis=0).sum() == 1
    assert np.isfinite(found.scores.r2["plds"]).all()


@pytest.mark.parametrize("level", [0.6, 0.95])
def test_bands_cover_on_data_from_the_model(rng, level):
    system = Scene().system
    for name in ("a.npy", "b.npy"):
        np.save(name, 50 + system.sample(1000, 1, rng)[1])
    fit = plds.fit("a.npy", holdout=600)
    for name in ("a.npy", "b.npy"):
        scores = plds.predict(fit, scan=name, steps=4, level=level).scores
        assert_allclose(scores.coverage, level, atol=0.03)
        assert_allclose(scores.region_coverage, level, atol=0.06)


def test_bands_allow_for_confounds_that_move_and_for_smooth_data(rng):
    Y, confounds = Scene().system.sample(900, 1, rng)[1], rng.standard_normal((900, 3))
    np.savetxt("c.txt", confounds)
    np.save("moved.npy", Y + confounds @ rng.standard_normal((3, Y.shape[1])))
    np.save("smooth.npy", signal.filtfilt(*signal.butter(4, 0.2), Y, axis=0))
    for name, options in (("moved.npy", {"confounds": "c.txt"}), ("smooth.npy", {})):
        fit = plds.fit(name, dim=3, holdout=400, **options)
        assert_allclose(plds.predict(fit, scan=name).scores.coverage, 0.95, atol=0.03)


def test_inputs_are_cleaned_as_their_run_is(rng):
    u, B, _, Y = driven(rng)
    np.save("y.npy", Y)
    np.save("other.npy", driven(rng)[3])
    np.savetxt("c.txt", u + 0.5 * rng.standard_normal(500))
    for name, values in (("u.txt", u), ("raised.txt", u + 5)):
        np.savetxt(name, values)
    fit = plds.fit("y.npy", dim=4, inputs="u.txt", confounds="c.txt", holdout=20, standardize=False)
    assert (fit.C @ fit.B)[:40].mean() == pytest.approx(B[0], abs=0.35)
    fits = [
        plds.fit(["other.npy", "y.npy"], dim=4, inputs=["u.txt", name], holdout=20) for name in ("u.txt", "raised.txt")
    ]
    for how in ({"steps": 20}, {"scan": "y.npy"}):
        plain, raised = (
            plds.predict(fit, inputs=name, **how).mean for fit, name in zip(fits, ("u.txt", "raised.txt"), strict=True)
        )
        assert_allclose(raised, plain, atol=1e-4)
    np.savetxt("future.txt", u[480:])
    assert_allclose(*(plds.predict(fits[0], inputs=name, steps=20).mean for name in ("u.txt", "future.txt")))
    with pytest.raises(plds.PldsError, match="20 rows after those of the training volumes"):
        plds.predict(fits[0], inputs="u.txt", steps=21)


@pytest.mark.parametrize("dim", ["auto", 3, 11])
def test_forecasts_keep_up_with_the_best_baseline_on_real_scans(data, dim):
    scans = [scan for name, pattern in SETS.items() for scan in sorted((data / name).glob(pattern))[:2]]
    margins = [one_step(scan, dim)[4] for scan in [*scans, low_passed(scans[1], Path())]]
    assert min(margins) > -0.015
    assert np.mean(margins) > 0
