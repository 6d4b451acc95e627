"""Images as FreeSurfer, SPM, FSL, AFNI, fMRIPrep and nibabel hand them over."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import plds_cli as plds
from tests.support import AFFINE, Scene, cli, image, refused, rows


def save_sides(form, stem="sub-01_task-rest", seed=0):
    series = Scene(seed, volumes=60).series[:, :84].astype(np.float32)
    paths = []
    for side, part in zip("LR", (series[:, :42], series[:, 42:]), strict=True):
        if form == "gifti":
            paths.append(f"{stem}_hemi-{side}_bold.func.gii")
            nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row, "time series") for row in part]).to_filename(
                paths[-1]
            )
        else:
            paths.append(str(Path(stem).with_name(f"{side.lower()}h.{Path(stem).name}.mgz")))
            nib.MGHImage(part.T[:, None, None], np.eye(4)).to_filename(paths[-1])
    return paths, series


def values_of(path):
    loaded = nib.load(path)
    return np.column_stack(loaded.agg_data()) if path.endswith(".gii") else loaded.get_fdata()[:, 0, 0]


@pytest.mark.parametrize(("form", "ending"), [("gifti", ".func.gii"), ("freesurfer", ".mgz")])
def test_two_hemispheres_are_one_scan(form, ending):
    (left, right), series = save_sides(form)
    cli(f"fit {right} {left} -d 2 -o both --report")
    found = plds.load_fit("both")
    assert (len(found.C), len(found.states)) == (84, 60)
    np.testing.assert_allclose(found.C, plds.fit(series, dim=2, maps="sparse").C, atol=1e-3)
    written = np.vstack([values_of(f"both/maps_hemi-{side}{ending}") for side in "LR"])
    np.testing.assert_allclose(written, found.C, atol=1e-6)
    assert len(found.maps_img()) == 2
    cli("predict both --steps 2 -o ahead")
    assert Path(f"ahead/forecast_hemi-R{ending}").exists()


@pytest.mark.parametrize("form", ["gifti", "freesurfer"])
@pytest.mark.parametrize("command", ["batch", "group"])
def test_studies_pair_the_hemispheres(form, command):
    Path("study").mkdir()
    for k in (1, 2):
        save_sides(form, f"study/sub-0{k}_task-rest", k)
    cli(f"{command} study -d 2 -o out")
    assert [row["n_voxels"] for row in rows("out/summary.tsv")] == ["84", "84"]


def test_one_freesurfer_file_is_a_surface():
    (left, _), _ = save_sides("freesurfer")
    assert plds.fit(left, "one", dim=2).units[0] == "vertices"
    assert nib.load("one/maps.mgz").shape == (42, 1, 1, 2)


def same(scan, mask="mask.nii.gz"):
    found = plds.fit(scan, mask=mask, dim=2)
    np.testing.assert_allclose(found.C, plds.fit("scan.nii.gz", mask="mask.nii.gz", dim=2).C, atol=1e-4)
    return found


def test_a_series_of_3d_files_is_in_natural_order(scene):
    Path("spm").mkdir()
    for t in range(80):
        scene.save(f"spm/swr_{t + 1}.nii", scene.values[..., t])
    same("spm/swr_*.nii")
    scene.save("spm/meanswr.nii", scene.values.mean(axis=3))
    same("spm")


def test_a_name_without_its_extension(scene):
    same("scan", "mask")


def test_images_in_memory_and_back(scene):
    found = same(image(scene.values), image(scene.mask.astype(np.uint8)))
    np.testing.assert_allclose(found.maps_img().get_fdata()[scene.mask], found.C, atol=1e-6)
    np.testing.assert_array_equal(found.maps_img().affine, AFFINE)
    stored = plds.fit(nib.load("scan.nii.gz"), "out", mask=nib.load("mask.nii.gz"), dim=3)
    table, written = stored.graph_table(), rows("out/graph.tsv")
    assert (list(table), list(table.source)) == (list(written[0]), [row["source"] for row in written])


def test_a_template_mask_does_not_go_on_a_native_scan(scene):
    scan = scene.save("sub-01_task-rest_space-T1w_desc-preproc_bold.nii.gz")
    image(np.ones((30, 30, 30), np.uint8), AFFINE @ np.diag([0.5, 0.5, 0.5, 1]), code=4).to_filename("mni.nii.gz")
    refused(f"fit {scan} --mask mni.nii.gz -d 2", says="T1w")


def test_forms_of_opposite_handedness(scene):
    made = image(scene.values)
    made.set_qform(AFFINE @ np.diag([-1, 1, 1, 1]), 1)
    made.to_filename("torn.nii.gz")
    assert "qform (LAS) and sform (RAS)" in " ".join(same("torn.nii.gz").info["warnings"])


def test_a_cifti_step_in_milliseconds(scene):
    axes = nib.cifti2.SeriesAxis(0, 720, 80), nib.cifti2.BrainModelAxis.from_mask(np.ones(50), "cortex_left")
    nib.Cifti2Image(scene.series[:, :50], axes).to_filename("a.dtseries.nii")
    found = plds.fit("a.dtseries.nii", dim=2)
    assert found.tr == pytest.approx(0.72)
    assert "720" in " ".join(found.info["warnings"])


def test_a_sidecar_nested_without_end(scene):
    Path("scan.json").write_text("[" * 100_000 + "]" * 100_000)
    refused("fit scan.nii.gz -d 2", says="scan.json")


def test_melodic_s_mean_is_the_whole_image(scene):
    cli("fit scan.nii.gz --mask mask.nii.gz -d 2 --melodic")
    mean = nib.load("scan.plds/melodic.ica/mean.nii.gz").get_fdata()
    np.testing.assert_allclose(mean, scene.values.mean(axis=3), rtol=1e-4)


def save_derivatives(scene, ending):
    for subject in ("01", "02"):
        folder = Path(f"prep/sub-{subject}/func")
        folder.mkdir(parents=True)
        name = f"sub-{subject}_task-rest_space-MNI152NLin2009cAsym_{ending}_bold.nii.gz"
        scene.save(folder / name)
        (folder / f"._{name}").write_bytes(b"\0\5\x16\7")


@pytest.mark.parametrize("ending", ["desc-preproc", "desc-preproc_part-mag", "desc-denoised"])
def test_derivative_folders(scene, ending):
    save_derivatives(scene, ending)
    cli("batch prep --mask mask.nii.gz -d 2 -o out")
    assert [row["status"] for row in rows("out/summary.tsv")] == ["done", "done"]


def test_the_bids_validator_accepts_a_batch_folder(scene):
    save_derivatives(scene, "desc-preproc")
    Path("out").mkdir()
    Path("out/.bidsignore").write_text("mine.txt")
    cli("batch prep --mask mask.nii.gz -d 2 -o out")
    assert Path("out/.bidsignore").read_text().startswith("mine.txt\n")
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    found = json.loads(subprocess.run([validator, "out", "--json"], capture_output=True, check=False).stdout)
    assert [issue for issue in found["issues"]["issues"] if issue["severity"] == "error"] == []
