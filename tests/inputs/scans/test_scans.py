"""Every form of a scan gives the same fit, or an error that says what is wrong."""

import gzip
import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plds_cli as plds
from plds_cli.inputs import limits
from plds_cli.inputs.scans.images import open_image
from tests.support import AFFINE, cli, image, refused, rows


def fit(scan="scan.nii.gz", **options):
    return plds.fit(scan, **{"mask": "mask.nii.gz", "dim": 3} | options)


def assert_same(found, expected=None, atol=1e-6):
    expected = expected or fit()
    assert_array_equal(found.index, expected.index)
    assert_allclose(found.C, expected.C, atol=atol)
    assert_allclose(found.A, expected.A, atol=atol)


def scaled_integers(values):
    made = image((2 * (values - 700)).astype(np.int16))
    made.header.set_slope_inter(0.5, 700)
    return made


def big_endian(values):
    return nib.Nifti1Image(values, AFFINE, image(values).header.as_byteswapped(">"))


FORMS = {
    "a.nii": image,
    "A.NII.GZ": image,
    "two.nii": lambda values: image(values, kind=nib.Nifti2Image),
    "pair.hdr": lambda values: image(values, kind=nib.Nifti1Pair),
    "pair.img": lambda values: image(values, kind=nib.Nifti1Pair),
    "big.nii": big_endian,
    "a.mgz": lambda values: nib.MGHImage(values, AFFINE),
    "scaled.nii.gz": scaled_integers,
    "five.nii.gz": lambda values: image(values[:, :, :, None, :]),
    "my scan é.v1.2.nii.gz": image,
    "tiny.nii": lambda values: image(values.astype(float) * 1e-12),
    "huge.nii": lambda values: image(values.astype(float) * 1e12),
}


@pytest.mark.parametrize("name", FORMS)
def test_formats_give_the_same_fit_and_float_maps(scene, name):
    FORMS[name](scene.values).to_filename(name)
    assert_same(fit(name, output="out"))
    maps = nib.load("out/maps.nii.gz")
    assert (maps.get_data_dtype(), maps.dataobj.slope, maps.dataobj.inter) == (np.float32, 1, 0)


@pytest.mark.parametrize("name", ["a+tlrc.HEAD", "a+tlrc.BRIK"])
def test_afni_gives_the_same_fit(scene, name):
    attributes = {
        "DATASET_RANK": [3, 80],
        "DATASET_DIMENSIONS": scene.mask.shape,
        "BRICK_TYPES": [1] * 80,
        "BRICK_FLOAT_FACS": [1.0, 0.5] * 40,
        "DELTA": [-4.0, -4.0, 5.0],
        "IJK_TO_DICOM_REAL": (AFFINE[:3] * [[-1], [-1], [1]]).ravel().tolist(),
    }
    text = "\ntype = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
    text += "\ntype = string-attribute\nname = TEMPLATE_SPACE\ncount = 7\n'TT_N27~\n"
    for key, values in attributes.items():
        kind = "float" if isinstance(values[0], float) else "integer"
        text += f"\ntype = {kind}-attribute\nname = {key}\ncount = {len(values)}\n{' '.join(map(str, values))}\n"
    Path("a+tlrc.HEAD").write_text(text)
    Path("a+tlrc.BRIK").write_bytes((scene.values * ([1, 2] * 40)).astype("<i2").tobytes(order="F"))
    assert_same(fit(name))


def test_a_link_into_a_read_only_folder_is_named_after_the_link(scene):
    Path("raw").mkdir()
    scene.save("raw/blob.nii.gz")
    Path("linked.v2.nii.gz").symlink_to("raw/blob.nii.gz")
    Path("raw").chmod(0o555)
    cli("fit linked.v2.nii.gz --mask mask.nii.gz -d 3")
    assert_same(plds.load_fit("linked.v2.plds"))
    assert os.listdir("raw") == ["blob.nii.gz"]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_extreme_units_need_no_standardising(scene, scale, precision):
    scene.save("b.nii", scene.values.astype(float) * scale)
    found, expected = fit("b.nii", standardize=False, precision=precision), fit(standardize=False)
    assert_allclose(found.C / scale, expected.C, atol=0.02)
    assert_allclose(found.zmaps, expected.zmaps, atol=0.05)


def surface(series, structure="CortexLeft"):
    arrays = [nib.gifti.GiftiDataArray(row.astype(np.float32)) for row in series]
    return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=structure))


def save_cifti(path, series, parcels=False):
    n = series.shape[1]
    axis = nib.cifti2.BrainModelAxis.from_surface(np.arange(n) + 3, n + 10, "cortex_left")
    if parcels:
        axis = nib.cifti2.ParcelsAxis.from_brain_models([(f"parcel {i}", axis[i : i + 1]) for i in range(n)])
    nib.Cifti2Image(series.astype(np.float32), (nib.cifti2.SeriesAxis(0, 0.72, len(series)), axis)).to_filename(path)
    return axis


@pytest.mark.parametrize(("kind", "intents"), [("d", (3006, 3002)), ("p", (3008, 3004))])
def test_cifti_comes_back_as_cifti(scene, kind, intents):
    axis = save_cifti(f"a.{kind}tseries.nii", scene.series, kind == "p")
    cli(f"fit a.{kind}tseries.nii -d 3")
    cli("predict a.plds --steps 2", *["--band-region", "parcel 3"] * (kind == "p"))
    maps, forecast = nib.load(f"a.plds/maps.{kind}scalar.nii"), nib.load(f"a.forecast/forecast.{kind}tseries.nii")
    assert_allclose(
        maps.get_fdata().T, plds.fit(scene.series, dim=3, maps="sparse" if kind == "d" else "dense").C, atol=1e-6
    )
    assert maps.header.get_axis(1) == axis == plds.load_fit("a.plds").space.axis
    assert (maps.nifti_header["intent_code"], forecast.nifti_header["intent_code"]) == intents
    assert forecast.header.get_axis(0).step == 0.72


def test_gifti_comes_back_as_gifti_and_a_surface_roi_is_a_mask(scene):
    n = scene.mask.sum()
    surface(scene.series).to_filename("a.func.gii")
    cli("fit a.func.gii -d 3")
    maps = nib.load("a.plds/maps.func.gii")
    assert_allclose(np.column_stack(maps.agg_data()), plds.fit(scene.series, dim=3, maps="sparse").C, atol=1e-6)
    assert maps.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    surface([np.arange(n) < 100]).to_filename("roi.shape.gii")
    assert fit("a.func.gii", mask="roi.shape.gii").index.tolist() == list(range(100))
    save_cifti("b.dtseries.nii", scene.series)
    surface([np.arange(n + 10) < 100]).to_filename("left.shape.gii")
    assert fit("b.dtseries.nii", mask="left.shape.gii").index.tolist() == list(range(97))
    surface([np.arange(n + 10) < 100], "CortexRight").to_filename("right.shape.gii")
    refused("fit b.dtseries.nii --mask right.shape.gii", says="hemisphere")


def test_dead_voxels_and_voxels_with_gaps_are_dropped_and_counted(scene):
    values, kept = scene.values.copy(), scene.mask.copy()
    values[3, 3, 0], values[3, 3, 1], values[3, 3, 2] = 7, 0, np.nan
    values[3, 3, 3, 5], values[3, 3, 4, 9], kept[3, 3] = np.nan, np.inf, False
    found = fit(scene.save("b.nii", values), output="out")
    assert_same(found, fit(mask=scene.save_mask("kept.nii", kept.astype(np.uint8))))
    assert_array_equal(nib.load("out/mask.nii.gz").get_fdata(), kept)
    assert [w.split("dropped ")[1][:1] for w in found.info["warnings"]] == ["3", "2"]


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_blank_volume_is_censored(scene, fill):
    scene.values[..., 17] = fill
    Path("censor.txt").write_text("17\n")
    found = fit(scene.save("b.nii"))
    assert_same(found, fit(censor="censor.txt"))
    assert "censored 1 volume" in found.info["warnings"][0]


@pytest.mark.parametrize(("columns", "d"), [(np.repeat(np.arange(20), 8), 3), (np.arange(5), 2), (np.arange(2), 1)])
def test_duplicates_few_voxels_and_one_network_fit(scene, columns, d):
    found = plds.fit(scene.series[:, columns], "out", dim=d)
    assert all(np.isfinite(part).all() for part in (found.A, found.C, found.zmaps, plds.predict(found).sd))
    assert len(rows("out/maps.tsv")) == len(columns)


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("mask.nii.gz", "single 3-D volume"),
        ("mask.nii.gz --mask scan.nii.gz", "swapped"),
        ("scan.nii.gz --mask scan.nii.gz", "swapped"),
        ("scan.nii.gz --drop-first 77", "too few volumes"),
        ("scan.nii.gz --mask mask.nii.gz -d 78", "has rank 78"),
        ("scan.nii.gz --holdout 79", "--holdout 79"),
        ("absent.nii.gz", "absent.nii.gz does not exist"),
        ("scan.nii.gz -d 5000", "limit of 2,000"),
    ],
)
def test_impossible_requests_say_which(scene, line, says):
    refused(f"fit {line}", says=says)


def damaged(kind):
    whole, path = Path("scan.nii.gz").read_bytes(), Path("bad.nii.gz")
    if kind == "link":
        return path.symlink_to("gone.nii.gz")
    header = nib.load("scan.nii.gz").header.copy()
    header.set_data_shape((3000, 3000, 3000, 100))
    return path.write_bytes(
        {
            "cut": whole[: len(whole) // 2],
            "crc": whole[:-8] + bytes(4) + whole[-4:],
            "empty": b"",
            "lfs": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
            "annex": b"/annex/objects/MD5E-s1--0.nii.gz\n",
            "promise": gzip.compress(header.binaryblock + bytes(1000)),
            "text": gzip.compress(b"not an image " * 100),
        }[kind]
    )


@pytest.mark.parametrize("command", ["fit bad.nii.gz", "select-dim bad.nii.gz", "mask bad.nii.gz --brain -o m.nii"])
@pytest.mark.parametrize(
    ("kind", "says"),
    {
        "cut": "truncated",
        "crc": "checksum",
        "empty": "empty",
        "lfs": "Git LFS pointer",
        "annex": "git-annex pointer",
        "link": "broken symbolic link",
        "promise": "header promises",
        "text": "not an image",
    }.items(),
)
def test_damaged_files_say_what_is_wrong(scene, command, kind, says):
    damaged(kind)
    refused(command, says=["bad.nii.gz", says])


def test_a_job_larger_than_memory_is_refused_before_reading(scene, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 200_000)
    refused("fit scan.nii.gz --mask mask.nii.gz", says="of memory")


def test_repetition_time_comes_from_the_flag_then_the_sidecar_then_the_header(scene):
    in_ms = image(scene.values, tr=800)
    in_ms.header.set_xyzt_units("mm", "msec")
    in_ms.to_filename("b.nii")
    assert fit("b.nii").tr == 0.8
    Path("b.json").write_text(json.dumps({"RepetitionTime": 1.5}))
    assert (fit("b.nii").tr, fit("b.nii", tr=3).tr) == (1.5, 3)
    assert "sidecar" in fit("b.nii").info["warnings"][0]
    assert fit(scene.save("none.nii", tr=0)).tr is None
    refused("fit none.nii --high-pass 0.01", says="--tr")


def test_repetition_time_survives_a_wrong_unit_and_is_inherited_in_bids(scene):
    mislabelled = image(scene.values, tr=2)
    mislabelled.header.set_xyzt_units("mm", "msec")
    Path("raw/sub-01/func").mkdir(parents=True)
    mislabelled.to_filename(scan := "raw/sub-01/func/sub-01_task-rest_bold.nii")
    assert fit(scan).tr == 2
    for name, tr in (("dataset_description", 0), ("task-rest_bold", 2.5), ("task-other_bold", 3)):
        Path(f"raw/{name}.json").write_text(json.dumps({"RepetitionTime": tr}))
    assert fit(scan).tr == 2.5


def test_smoothing_agrees_with_nilearn(scene):
    from nilearn.image import smooth_img

    smooth_img("scan.nii.gz", 6).to_filename("smooth.nii")
    assert_same(fit(fwhm=6), fit("smooth.nii"), atol=1e-3)


def test_the_scan_is_never_held_whole(scene):
    import tracemalloc

    values = np.zeros((70, 70, 70, 80), np.float32)
    values[:12, :9, :5] = scene.values
    scene.save("wide.nii.gz", values)
    scene.save_mask("wide_mask.nii.gz", np.pad(scene.mask, ((0, 58), (0, 61), (0, 65))).astype(np.uint8))
    tracemalloc.start()
    fit("wide.nii.gz", mask="wide_mask.nii.gz", output="out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4


def test_real_files_read_as_nibabel_reads_them(data):
    paths = [path for path in (data / "formats").iterdir() if path.suffix != ".csv"]
    assert len(paths) >= 10
    for path in paths:
        found, theirs = np.array([volume.copy() for volume in open_image(path).volumes()]), nib.load(path)
        expected = np.array(theirs.agg_data()) if path.suffix == ".gii" else theirs.get_fdata()
        if not isinstance(theirs, nib.Cifti2Image):
            found = np.moveaxis(found, 0, -1)
        assert_allclose(found.squeeze(), expected.squeeze(), rtol=1e-6, err_msg=path.name)
