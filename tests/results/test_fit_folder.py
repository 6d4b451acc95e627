import hashlib
import json
import os
import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import plds_cli as plds
from tests.support import AFFINE, cli, dense_posterior, image, refused, rows

STORED = Path(__file__).with_name("format1.h5")
FORECAST = [983.763141, 988.077452]  # its mean over voxels, by the release that wrote the file


def test_the_folder_holds_what_the_contract_names(scene):
    scan = image(scene.values, code=4)
    scan.set_qform(AFFINE + np.eye(4, k=3), 1)
    scan.to_filename("scan.nii.gz")
    cli("fit scan.nii.gz --mask mask.nii.gz")
    assert sorted(os.listdir("scan.plds")) == [
        "components.tsv", "connectivity.tsv", "fit.json", "graph.tsv", "labels.nii.gz", "maps.nii.gz", "mask.nii.gz",
        "mean.nii.gz", "model.h5", "noise.nii.gz", "timecourses.tsv", "zmaps.nii.gz", "zmaps_thresholded.nii.gz",
    ]  # fmt: skip
    with h5py.File("scan.plds/model.h5") as file:
        assert {"format_version", "lambda_a", "lambda_c", "smoothness", "stop_reason", "loglik"} <= set(file.attrs)
        A, C, R, states, voxels, affine = (file[name][()] for name in ("A", "C", "R", "states", "voxels", "affine"))
    assert_array_equal(affine, AFFINE)
    for name, values in {"maps": C, "noise": R, "mean": scene.series.mean(axis=0), "mask": 1}.items():
        written = nib.load(f"scan.plds/{name}.nii.gz")
        assert_allclose(written.get_fdata()[tuple(voxels.T)], values, rtol=1e-6)
        assert not written.get_fdata()[~scene.mask].any()
        assert written.get_data_dtype() == (np.uint8 if name == "mask" else np.float32)
        assert [written.header[key] for key in ("qform_code", "sform_code", "xyzt_units")] == [1, 4, 10]
        assert_allclose([written.get_qform(), written.get_sform()], [scan.get_qform(), AFFINE])
        assert written.header["cal_max"] > written.header["cal_min"]
    assert nib.load("scan.plds/zmaps.nii.gz").header.get_intent()[0] == "z score"
    assert float(rows("scan.plds/timecourses.tsv")[79]["PLDS_02"]) == pytest.approx(
        states[79, 2], rel=5e-6
    )  # six digits
    assert_allclose(np.loadtxt("scan.plds/connectivity.tsv", skiprows=1, usecols=(1, 2, 3)), A)
    record = json.loads(Path("scan.plds/fit.json").read_text())
    Y = signal.detrend(scene.series, axis=0)
    Y /= Y.std(axis=0, ddof=1)
    assert record["variance_explained"] == pytest.approx(1 - np.square(Y - states @ C.T).sum() / np.square(Y).sum())
    assert record["inputs"][0]["sha256"] == hashlib.sha256(Path("scan.nii.gz").read_bytes()).hexdigest()
    assert (record["dim"], record["options"]["dim"], record["stop_reason"]) == (3, "auto", "converged")


def test_stored_loglik_and_states_are_those_of_the_stored_model(scene):
    Y = scene.series[:30, ::40]
    plds.fit(Y, "out", dim=2, detrend=False, standardize=False, lambda_c=0.01)
    fit = plds.load_fit("out/model.h5")
    means, _, loglik = dense_posterior(Y - Y.mean(axis=0), fit.A, fit.C, fit.R, fit.pi0, fit.timeline, Q=fit.Q)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.states, means, atol=1e-8)


def test_a_file_of_format_1_opens_whole():
    """format1.h5 is a fit of simulated data, kept as it was first written. Never make it again."""
    shutil.copy(STORED, "model.h5")
    fit = plds.load_fit("model.h5")
    with h5py.File(STORED) as file:
        assert file.attrs["format_version"] == 1
        assert_array_equal(fit.A, file["A"])
        assert_array_equal(fit.space.voxels(fit.index), file["voxels"])
    assert_array_equal(fit.Q, np.eye(fit.dim))
    assert all((fit.evidence, fit.forecaster, fit.svd, fit.scree, fit.searches, fit.runs, fit.tr))
    assert_allclose(plds.predict(fit, steps=2).region["mean"], FORECAST)
    assert plds.compare([fit, "model.h5"]).distances["subspace"][0, 1] == 0
    assert plds.make_report("model.h5").stat().st_size > 0


def test_files_that_are_not_our_models_say_which(scene):
    plds.fit(scene.series, "newer", dim=2)
    Path("cut.h5").write_bytes(Path("newer/model.h5").read_bytes()[:5000])
    with h5py.File("newer/model.h5", "r+") as file:
        file.attrs["format_version"] = 4
    with h5py.File("other.h5", "w") as file:
        file["A"] = np.eye(2)
    Path("folder").mkdir()
    reasons = {
        "newer": "newer format",
        "other.h5": "not a plds model",
        "cut.h5": "truncated",
        "folder": "no model.h5",
        "scan.nii.gz": "not a fit",
    }
    for name, says in reasons.items():
        for command in (f"predict {name}", f"report {name}", f"compare {name} {name}", f"states {name} -o s"):
            refused(command, says=says)


def test_a_model_opens_while_another_process_holds_a_lock(scene):
    import fcntl

    plds.fit(scene.series, "out", dim=2)
    with open("out/model.h5") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert plds.load_fit("out").dim == 2


@pytest.mark.parametrize("volumes", [80, 79])
def test_fslpy_reads_the_melodic_folder(scene, volumes):
    from fsl.data import melodicanalysis
    from fsl.data.melodicimage import MelodicImage

    fit = plds.fit(scene.save("b.nii", scene.values[..., :volumes]), "out", mask="mask.nii.gz", melodic=True)
    assert melodicanalysis.isMelodicDir("out/melodic.ica")
    read = MelodicImage("out/melodic.ica/melodic_IC.nii.gz")
    assert_allclose(read.data[scene.mask], fit.zmaps)
    assert_allclose(read.getComponentTimeSeries(1), fit.states[:, 1], atol=1e-8)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, 41), np.arange(volumes)) / 80)
    assert_allclose(read.getComponentPowerSpectrum(1), np.abs(waves @ fit.states[:, 1]) ** 2, rtol=1e-7)
    assert nib.load(melodicanalysis.getMeanFile("out/melodic.ica")).shape == scene.mask.shape


def test_nilearn_takes_the_images_unchanged(scene):
    from matplotlib.figure import Figure
    from nilearn import image as images
    from nilearn import maskers, plotting

    fit = plds.fit("scan.nii.gz", "out", mask="mask.nii.gz")
    assert plotting.plot_stat_map(images.index_img("out/zmaps.nii.gz", 0), threshold=3, figure=Figure()).axes
    assert plotting.plot_prob_atlas("out/maps.nii.gz", figure=Figure()).axes
    series = maskers.NiftiMapsMasker("out/maps.nii.gz", detrend=True, standardize=None).fit_transform("scan.nii.gz")
    assert np.corrcoef(series.T, fit.states.T)[:3, 3:].diagonal().min() > 0.95
