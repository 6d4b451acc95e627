from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.inputs.scans.test_scans import assert_same, fit
from tests.support import AFFINE, cli, image, refused

HARVARD_OXFORD = "data/atlases/HarvardOxford/HarvardOxford-cort-maxprob-thr25-2mm.nii.gz"
LAS, SWAPPED = [[0, -1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]

FORMS = {
    "fourth axis": lambda mask: image(mask[..., None].astype(np.uint8)),
    "float": lambda mask: image(mask.astype(np.float32)),
    "255": lambda mask: image(255 * mask.astype(np.uint8)),
    "labels": lambda mask: image((mask * np.arange(1, 6)).astype(np.int16)),
    "nan outside": lambda mask: image(np.where(mask, 1, np.nan)),
    "rounded affine": lambda mask: image(mask.astype(np.uint8), AFFINE + 1e-4 * (np.arange(4) < 3)[:, None], code=1),
    "flipped": lambda mask: image(mask.astype(np.uint8), code=1).as_reoriented(LAS),
    "swapped": lambda mask: image(mask.astype(np.uint8), code=1).as_reoriented(SWAPPED),
}


def written(path="out.nii.gz"):
    return nib.load(path).get_fdata() > 0


@pytest.mark.parametrize("form", FORMS)
def test_mask_forms_give_the_same_fit_without_a_warning(scene, form):
    FORMS[form](scene.mask).to_filename("other.nii")
    found = fit(mask="other.nii")
    assert_same(found)
    assert not found.info["warnings"]


def finer(mask, code=4):
    affine = AFFINE @ np.array([[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])
    image(np.kron(mask, np.ones((2, 2, 2))), affine, code).to_filename("fine.nii")


def test_a_mask_on_another_aligned_grid_is_resampled_with_a_warning(scene):
    finer(scene.mask)
    found, count = fit(mask="fine.nii"), scene.mask.sum()
    assert_same(found)
    assert all(part in found.info["warnings"][0] for part in ("24×18×10", "12×9×5", f" {count} ", f" {8 * count} "))


def test_a_mask_on_another_grid_is_refused_in_scanner_space_or_when_oblique(scene):
    finer(scene.mask)
    scene.save("native.nii", code=1)
    scene.save("oblique.nii", affine=AFFINE + 0.3 * np.eye(4, k=1) * (np.arange(4) == 0)[:, None])
    for scan in ("native.nii", "oblique.nii"):
        refused(f"fit {scan} --mask fine.nii", says=["24×18×10", "12×9×5", "Registration", "--resample-mask"])
    assert_same(fit("native.nii", mask="fine.nii", resample_mask=True))


def test_a_mask_mostly_off_the_live_voxels_is_refused(scene):
    scene.values[:7] = 0
    refused("fit", scene.save("half.nii"), "--mask", "mask.nii.gz", says=["live", "--resample-mask"])


@pytest.mark.parametrize("scale", [1, 100])
def test_a_probabilistic_mask_is_announced_and_can_be_cut(scene, rng, scale):
    values = np.ceil(scene.mask * rng.uniform(0, 100, scene.mask.shape)) * scale / 100
    (warning,) = fit(mask=scene.save_mask("p.nii", values)).info["warnings"]
    assert "above zero" in warning
    assert "plds mask --threshold" in warning
    cli(f"mask --roi p.nii --threshold {0.7 * scale} -o out.nii.gz")
    assert_array_equal(written(), values >= 0.695 * scale)
    assert "cut at" in cli("mask --roi p.nii -o half.nii").stderr
    assert_array_equal(written("half.nii"), values >= 0.495 * scale)


def test_an_empty_mask_is_an_error(scene):
    refused("fit scan.nii.gz --mask", scene.save_mask("none.nii", 0.0 * scene.mask), says="no voxel above zero")


def test_without_a_mask_the_brain_is_found(scene):
    scene.values[~scene.mask] /= 50
    assert "brain mask was computed" in cli("fit -d 3 -o out", scene.save("b.nii")).stderr
    cli("mask b.nii --brain -o out.nii.gz")
    assert_array_equal(written("out/mask.nii.gz"), scene.mask)
    assert_array_equal(written(), scene.mask)


def test_the_brain_without_a_scan_is_the_mni_brain():
    cli("mask --brain -o out.nii.gz")
    assert 1.5e6 < 8 * written().sum() < 2.1e6


def test_atlas_labels_are_rounded_joined_and_put_on_the_scans_grid(scene):
    labels = scene.mask * np.arange(1, 6)
    image(labels - 1e-7 * scene.mask).as_reoriented(SWAPPED).to_filename("atlas.nii")
    cli("mask scan.nii.gz --atlas atlas.nii --label 3,5 -o out.nii.gz")
    assert_array_equal(written(), np.isin(labels, (3, 5)))
    assert_allclose(nib.load("out.nii.gz").affine, AFFINE)
    refused("mask --atlas atlas.nii --label 9 -o other.nii", says="no label 9")
    refused("mask --atlas atlas.nii --label 3 -o out.nii.gz", says="--overwrite")
    refused("mask --atlas atlas.nii --label 3 -o atlas.nii --overwrite", says="which is an input")


@pytest.mark.parametrize("orientation", [[[0, 1], [1, 1], [2, 1]], LAS])
def test_left_is_negative_x_however_the_file_is_stored(orientation):
    centred = nib.affines.from_matvec(2 * np.eye(3), [-4, 0, 0])
    image(np.ones((6, 2, 2)), centred).as_reoriented(orientation).to_filename("roi.nii")
    cli("mask --roi roi.nii --hemisphere left -o out.nii.gz")
    assert set(nib.affines.apply_affine(nib.load("out.nii.gz").affine, np.argwhere(written()))[:, 0]) == {-4, -2}


@pytest.mark.parametrize(("variable", "folder"), [("FSLDIR", "place"), ("NILEARN_DATA", "place/fsl")])
def test_motor_region_comes_from_fsl_or_nilearns_cache(scene, monkeypatch, variable, folder):
    monkeypatch.setenv(variable, str(Path("place").absolute()))
    Path(folder, HARVARD_OXFORD).parent.mkdir(parents=True)
    scene.save_mask(Path(folder, HARVARD_OXFORD), np.where(scene.mask, 7, 17).astype(np.uint8))
    cli("mask scan.nii.gz --region motor -o out.nii.gz")
    assert_array_equal(written(), scene.mask)


def test_motor_region_without_any_atlas_says_what_to_do(monkeypatch):
    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("nilearn.datasets.get_data_dirs", list)
    monkeypatch.setattr("nilearn.datasets.fetch_atlas_harvard_oxford", offline)
    refused("mask --region motor -o out.nii.gz", says=["--region precentral", "FSLDIR", "--atlas"])


@pytest.mark.parametrize(
    "line",
    ["-o m.nii", "--brain --roi mask.nii.gz -o m.nii", "--atlas mask.nii.gz -o m.nii", "--roi mask.nii.gz -o m.txt"],
)
def test_wrong_usage_of_mask(scene, line):
    refused(f"mask {line}", status=2)


def test_the_real_precentral_gyrus(data):
    assert "8573 voxels" in cli("mask --label 7 -o m.nii.gz --atlas", next(data.glob("atlases/Harvard*"))).stdout


def test_the_precentral_gyrus_needs_no_download_and_is_harvard_oxfords(data):
    cli("mask --region precentral -o out.nii.gz", data / "atlases/HarvardOxford-cort-maxprob-thr25-2mm.nii.gz")
    gyrus = nib.load(data / "atlases/HarvardOxford-cort-maxprob-thr25-2mm.nii.gz").get_fdata() == 7
    assert 2 * (written() * gyrus).sum() / (written().sum() + gyrus.sum()) > 0.7


def test_areas_and_networks_are_named_in_a_volume_and_on_the_surface():
    cli("mask --region l_v1 -o out.nii.gz")
    x, y, _ = nib.affines.apply_affine(nib.load("out.nii.gz").affine, np.argwhere(written())).mean(axis=0)
    assert (-20 < x < -5, y < -70) == (True, True)
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(32492), 32492, "CortexRight")
    nib.Cifti2Image(np.ones((3, 32492), "f4"), (nib.cifti2.SeriesAxis(0, 1, 3), cortex)).to_filename("s.dtseries.nii")
    cli("mask s.dtseries.nii --region 'Dorsal attention' -o out.dscalar.nii")
    assert 0.05 < nib.load("out.dscalar.nii").get_fdata().sum() / 32492 < 0.2
    refused("mask --region defalt -o wrong.nii.gz", says="Did you mean default?", status=2)
