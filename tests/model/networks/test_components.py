"""Reliability, labels and z-maps."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from fsl.data import fixlabels
from numpy.testing import assert_array_equal
from scipy import ndimage, signal, stats

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.networks.zmaps import thresholded
from scripts.evaluation.beds import FIRST_SEED, Canvas
from tests.support import Scene, cli, rows


def test_surplus_networks_are_unreliable_and_labelled_noise():
    scene = Scene(shape=(22, 14, 6), volumes=200)
    scene.save("scan.nii.gz")
    scene.save_mask("mask.nii.gz")
    assert "noise" in cli("fit scan.nii.gz --mask mask.nii.gz -d 5").stderr
    table, planted = (
        rows("scan.plds/components.tsv"),
        match_columns(scene.system.C, plds.load_fit("scan.plds").C).second,
    )
    assert list(table[0])[:7] == ["name", "variance", "reliability", "label", "reason", "high_frequency", "spikes"]
    for k, row in enumerate(table):
        assert row["label"] == ("signal" if k in planted else "noise")
        assert float(row["reliability"]) > 0.6 if k in planted else float(row["reliability"]) < 0.4


@pytest.mark.parametrize("kind", ["high frequencies", "a few volumes", "head motion"])
def test_an_artefact_is_labelled_stays_in_the_model_and_has_its_edges_marked(rng, kind):
    scene, motion = Scene(volumes=200), np.cumsum(rng.standard_normal((200, 6)), axis=0)
    course = {
        "high frequencies": np.sin(2.5 * np.arange(200)),
        "a few volumes": 8.0 * np.isin(np.arange(200), [50, 51, 120]),
        "head motion": stats.zscore(signal.detrend(motion[:, 0])),
    }[kind]
    scene.values[:, :, 0] += 40 * course.astype(np.float32)
    np.savetxt(
        "m.tsv",
        np.column_stack([motion, rng.random(200)]),
        delimiter="\t",
        comments="",
        header="trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\tcsf",
    )
    options = {"confounds": "m.tsv", "confound_columns": "csf", "outliers": "none", "melodic": True}
    fit = plds.fit(scene.save("a.nii"), "out", mask=scene.save_mask("m.nii"), dim=4, **options)
    (own,) = np.flatnonzero(fit.components.artefacts)
    assert kind in fit.components.reasons[own]
    assert abs(np.corrcoef(course, fit.states[:, own])[0, 1]) > 0.9
    assert all((row["artefact"] == "1") == (f"PLDS_0{own}" in row.values()) for row in rows("out/graph.tsv"))
    assert fixlabels.loadLabelFile("out/melodic.ica/labels.txt", returnIndices=True)[2] == [own + 1]
    assert Path("out/melodic.ica/artefacts.txt").read_text() == f"{own + 1}\n"


def test_a_moving_rim_is_an_artefact_without_a_motion_file_and_the_clear_networks_are_signal(data):
    folder = data / "wholebrain/rest"
    scan, inside = nib.load(folder / "bold.nii.gz"), nib.load(folder / "mask.nii.gz").get_fdata() > 0
    values, rim = scan.get_fdata(dtype=np.float32), inside & ~ndimage.binary_erosion(inside, iterations=2)
    trace = stats.zscore(signal.detrend(np.loadtxt(folder / "motion.par")[:, 4]))
    values[rim] += np.outer(0.7 * values[rim].std(axis=1) * np.sign(np.argwhere(rim)[:, 1] - 27), trace)
    nib.Nifti1Image(values, scan.affine, scan.header, dtype=np.float32).to_filename("scan.nii")
    fit = plds.fit("scan.nii", mask=folder / "mask.nii.gz", dim=20, fwhm=6)
    moving = np.abs(np.corrcoef(trace, fit.states.T)[0, 1:]).argmax()
    assert "rim" in fit.components.reasons[moving]
    smith = nib.load(data / "atlases/smith_rsn10.nii.gz").get_fdata().reshape(-1, 10)[fit.index][:, [0, 3, 5]]
    assert {fit.components.labels[k] for k in match_columns(smith, fit.C).second} == {"signal"}


@pytest.mark.parametrize("kind", ["plain", "smoothed", "band-passed"])
def test_z_is_standard_normal_where_there_is_no_network(data, kind):
    canvas = Canvas(Path())
    scan, maps, _ = canvas.realistic(FIRST_SEED, d=4, spikes=0)
    if kind == "band-passed":
        values = nib.load(scan).get_fdata()[canvas.inside]
        scan = canvas.save(
            "band", np.fft.irfft(np.fft.rfft(values) * (np.abs(np.fft.rfftfreq(210, 2) - 0.055) < 0.045))
        )
    fit = plds.fit(scan, mask=canvas.mask, dim=4, fwhm=6 * (kind == "smoothed") or None)
    assert fit.zmaps[:, match_columns(maps, fit.C).second][maps < 0.001].std() == pytest.approx(1, abs=0.15)


def test_maps_are_thresholded_at_the_false_discovery_rate(rng):
    z = rng.standard_normal((2000, 2))
    z[:150, 0] += np.linspace(-6, 6, 150)
    passing = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z)), axis=0) <= 0.05
    assert_array_equal(thresholded(z, 0.05), z * passing)
    assert passing[:, 0].sum() > 40
