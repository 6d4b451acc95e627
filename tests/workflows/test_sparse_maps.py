"""The default maps of images: what they look like, where they are said to lie, and what a group's do not depend on."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import plds_cli as plds
from plds_cli.inputs.masks import areas, hcp
from plds_cli.model.core.records import Timeline
from plds_cli.model.networks.labels import timescales
from scripts.evaluation import maps as real
from scripts.evaluation.beds import as_image, ball, smooth_noise
from tests.inputs.scans.test_packages import save_sides
from tests.inputs.scans.test_scans import save_cifti, surface
from tests.support import Scene, cli, image, matched, refused, save_study

FIT = "fit scan.nii.gz --mask mask.nii.gz -d 3"


def components(folder):
    return pd.read_csv(f"{folder}/components.tsv", sep="\t")


def test_an_image_gets_sparse_maps_with_signed_z_and_a_table_gets_dense_ones(scene):
    fit = plds.fit("scan.nii.gz", mask="mask.nii.gz", dim=3)
    assert fit.info["maps"] == "sparse" and fit.C.min() == 0 and fit.zmaps.min() < 0
    assert matched(scene.system.C, fit.C)[2] > 0.9
    assert plds.PLDS(3, "mask.nii.gz").fit("scan.nii.gz").components_.min() == 0
    assert plds.PLDS(3, "mask.nii.gz", maps="dense").fit("scan.nii.gz").components_.min() < 0
    assert plds.fit(scene.series, dim=3).C.min() < 0 == plds.fit(scene.series, dim=3, maps="sparse").C.min()


@pytest.mark.parametrize(
    "flags",
    ["--rotation oblique", "--rotation none", "--smoothness 1", "--lambda-c 1", "--sweep-a 9", "--config paper"],
)
def test_options_that_act_on_dense_maps_imply_them(scene, flags):
    cli(f"{FIT} {flags} -o out")
    assert plds.load_fit("out").C.min() < 0
    if "oblique" not in flags:
        refused(f"{FIT} {flags} --maps sparse -o other", says="dense maps", status=2)


def test_a_results_own_options_give_its_kind_of_maps_again(scene):
    for maps in ("auto", "dense"):
        first = plds.fit("scan.nii.gz", maps, mask="mask.nii.gz", dim=3, maps=maps)
        assert_allclose(plds.fit("scan.nii.gz", config=maps).C, first.C)


@pytest.mark.parametrize(("fwhm", "blur"), [(4, 5.7), (9, 0)])
def test_a_scan_is_blurred_only_as_far_as_it_lacks_smoothness(rng, fwhm, blur):
    scan = as_image(100 + smooth_noise((7, 7, 7), 100, fwhm, rng))
    assert plds.fit(scan, mask=as_image(ball(3)), dim=3).info["blur_fwhm"] == pytest.approx(blur, rel=0.1)


def test_the_tiny_voxels_of_a_mouse_are_not_blurred_as_a_persons_are(scene):
    scan = image(scene.values, np.diag([0.2, 0.2, 0.25, 1]))
    fit = plds.fit(scan, mask=image(scene.mask.astype("u1"), scan.affine), dim=3)
    assert 0 < fit.info["blur_fwhm"] < 0.7
    assert matched(scene.system.C, fit.C)[2] > 0.85


def test_a_sample_of_the_voxels_finds_the_maps_that_all_of_them_do(monkeypatch):
    scene = Scene(shape=(22, 14, 8), volumes=120, d=4)
    scan, mask = scene.save("scan.nii"), scene.save_mask("mask.nii")
    whole = plds.fit(scan, mask=mask, dim=4).C
    monkeypatch.setattr("plds_cli.model.sparse_maps.SEARCHED", 400)
    assert matched(whole, plds.fit(scan, mask=mask, dim=4).C)[2] > 0.995


def test_forecasts_are_as_good_as_those_of_dense_maps_and_survive_the_folder():
    scan = Scene(volumes=300).save("scan.nii")
    scores = {}
    for maps in ("sparse", "dense"):
        fit = plds.fit(scan, maps, dim=3, holdout=100, maps=maps)
        scores[maps] = plds.predict(maps, scan=scan, steps=1).scores.r2["plds"][0]
        assert_allclose(plds.predict(maps).mean, plds.predict(fit).mean)
    assert scores["sparse"] > scores["dense"] - 0.003 > 0.05


@pytest.mark.parametrize("maps", ["sparse", "dense"])
def test_the_reliability_of_smooth_noise_is_near_what_is_shown_beside_it_and_planted_networks_are_over_it(maps):
    inside, found = ball(5), []
    for seed in range(4):
        scan = as_image(100 + smooth_noise(inside.shape, 200, 9, np.random.default_rng(seed)))
        own = plds.fit(scan, mask=as_image(inside), dim=8, maps=maps).components
        found.append((own.reliability.mean(), own.chance))
    reliability, chance = np.mean(found, axis=0)
    assert chance > 0.4 and reliability == pytest.approx(chance, abs=0.12)
    planted = plds.fit(Scene(volumes=200).save("scan.nii"), dim=3, maps=maps).components
    assert planted.reliability.min() > planted.chance + 0.2


def test_speckle_is_never_signal_however_well_it_repeats(rng):
    scene = Scene(volumes=200)
    speckle = np.outer(rng.standard_normal(scene.mask.sum()), signal.lfilter([1], [1, -0.7], rng.standard_normal(200)))
    scene.values[scene.mask] += 10 * speckle
    fit = plds.fit(scene.save("scan.nii"), mask=scene.save_mask("mask.nii"), dim=4, maps="dense")
    k = np.abs(speckle[:, 0] @ fit.C).argmax()
    assert fit.components.reliability[k] > 0.8 and "speckle" in fit.components.reasons[k]
    assert fit.components.labels[k] == "noise" and "signal" in fit.components.labels


def test_a_timescale_is_the_decay_time_of_an_autoregression(rng):
    series = np.column_stack([signal.lfilter([1], [1, -a], rng.standard_normal(20_000)) for a in (0.5, 0.9, -0.3)])
    timeline = Timeline.of(len(series))
    assert_allclose(timescales(series, timeline, 2.0), [2 / np.log(2), -2 / np.log(0.9), 0], rtol=0.08, atol=0.01)
    assert np.isnan(timescales(series, timeline, None)).all()


def test_every_area_of_the_atlas_is_in_one_region():
    listed = " ".join(areas.REGIONS.values()).split()
    assert sorted(listed) == sorted(name[2:] for name in hcp.atlas(hcp.GLASSER) if name.startswith("L_"))


@pytest.mark.parametrize(("code", "flip"), [(4, 1), (4, -1), (1, 1)])
def test_networks_are_placed_and_named_only_in_a_templates_space(rng, code, flip):
    affine = nib.affines.from_matvec(np.diag([4 * flip, 4, 4]), [-48 * flip, -100, -48])
    places = nib.affines.apply_affine(affine, np.moveaxis(np.indices((25, 25, 30)), 0, -1))
    centres = np.array([[-36, -20, 52], [8, -88, 4], [24, -64, -40]])
    blobs = np.exp(-np.square(places[..., None, :] - centres).sum(axis=-1) / 50)
    values = 100 + 3 * blobs @ rng.standard_normal((3, 80)) + rng.standard_normal((25, 25, 30, 80))
    fit = plds.fit(
        image(values, affine, code), "out", mask=image((blobs.max(axis=-1) > 1e-3).astype("u1"), affine, code), dim=3
    )
    found = components("out").iloc[matched(blobs.reshape(-1, 3)[fit.index], fit.C)[0]]
    assert_array_equal(found[["peak_x", "peak_y", "peak_z"]], centres)
    if code == 4:
        assert found["side"].tolist() == ["left", "right", "right"]
        assert found["area"].fillna("").tolist() == ["primary motor (area 4)", "primary visual (area V1)", ""]
        assert "left primary motor (area 4)" in plds.make_report("out").read_text()
    else:
        assert found[["side", "area"]].isna().all(axis=None)


def test_labels_mark_the_strongest_network_and_serve_as_nodes_with_their_names():
    scene = Scene(shape=(22, 14, 6), volumes=200)
    fit = plds.fit(scene.save("scan.nii"), "out", mask=scene.save_mask("mask.nii"), dim=5)
    written = nib.load("out/labels.nii.gz")
    labels = np.asarray(written.dataobj)[scene.mask]
    assert fit.components.labels == ("signal",) * 3 + ("noise",) * 2 and set(labels) == {0, 1, 2, 3}
    assert_array_equal(labels[labels > 0] - 1, fit.C.argmax(axis=1)[labels > 0])
    assert labels[scene.system.C.max(axis=1) > 0.4].all() and labels[scene.system.C.max(axis=1) < 0.02].mean() < 0.02
    nib.Nifti1Image(np.where(written.get_fdata() == 2, 0, written.get_fdata()), written.affine).to_filename(
        "out/labels.nii.gz"
    )
    assert plds.fit("scan.nii", mask="mask.nii", nodes="out/labels.nii.gz").node_names == ["PLDS_00", "PLDS_02"]


@pytest.mark.parametrize("kind", ["dlabel.nii", "label.gii", "hemispheres"])
def test_a_surfaces_labels_are_a_label_file_that_serves_as_nodes(scene, kind):
    save_cifti("a.dtseries.nii", scene.series)
    surface(scene.series).to_filename("a.func.gii")
    scans = {"dlabel.nii": "a.dtseries.nii", "label.gii": "a.func.gii"}.get(kind) or " ".join(save_sides("gifti")[0])
    for _ in range(2):
        cli(f"fit {scans} -d 2 -o out --overwrite")
    cli(f"fit {scans} -o again --nodes out/labels{'_hemi-L.label.gii' if kind == 'hemispheres' else '.' + kind}")
    first, again = plds.load_fit("out"), plds.load_fit("again")
    assert again.node_names == first.node_names
    assert_array_equal(again.C.argmax(axis=1)[inside := again.C.any(axis=1)], first.C.argmax(axis=1)[inside])
    assert inside[: len(inside) // 2].any() and inside[len(inside) // 2 :].any()


@pytest.mark.parametrize("maps", ["sparse", "dense"])
def test_a_group_does_not_depend_on_the_names_of_its_scans(maps):
    paths = save_study("study", subjects=6, volumes=40)
    Path("renamed").mkdir()
    for path in paths:
        shutil.copy(path, path.replace("study", "renamed").replace(path[10:12], f"{(int(path[10:12]) * 4) % 7:02d}", 1))
    first, second = (plds.group(name, mask="mask.nii.gz", dim=4, maps=maps) for name in ("study", "renamed"))
    assert_allclose(second.C, first.C, atol=1e-5)
    for table in ("graph.tsv", "components.tsv"):
        pd.testing.assert_frame_equal(second.table(table), first.table(table), atol=1e-3)


def test_a_real_group_keeps_its_maps_and_edges_in_another_order_and_precision(data):
    worst, edges = real.reordered(20)
    assert worst > 0.999 and edges > 0.9


def test_real_motor_cortex_gives_two_hand_areas_first_and_no_speckle(data):
    runs = [real.hands_fit(run) for run in (1, 2)]
    for fit in runs:
        speckled, knobs, supported, covered = real.hands_scores(fit)
        assert speckled <= 1 and min(knobs) >= 0.72 and supported == 2 and covered >= 0.5
        assert {"left primary motor (area 4)", "right primary motor (area 4)"} <= set(fit.components.called[:3])
    assert matched(runs[0].C, runs[1].C)[2] >= 0.58


@pytest.mark.parametrize("release", ["0.4.0"])
def test_a_batch_that_was_begun_with_dense_maps_goes_on_with_them_and_they_are_as_they_were(stored, release):
    assert "5 fitted, 1 already finished" in cli("batch images --mask mask.nii.gz -d 3 -o brain_batch").stdout
    assert plds.load_fit("brain_batch/sub-02.plds").C.min() < 0
    old, new = plds.load_fit("image.plds"), plds.fit("scan.nii.gz", config="image.plds")
    for key in ("A", "C", "R", "zmaps"):
        assert_allclose(getattr(new, key), getattr(old, key), rtol=1e-4, atol=1e-5)
    groups = plds.load_group("brains"), plds.group("images", config="brains")
    assert matched(groups[0].C, groups[1].C)[2] > 0.999
