"""In a study's folder nobody vanishes, nothing counts twice, and each scan is read as its files mean it."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.commands.study import group as group_command
from plds_cli.errors import PldsError
from plds_cli.inputs.discovery.account import census, side_file
from plds_cli.inputs.masks.node_names import read_node_names
from plds_cli.log import collect_warnings
from plds_cli.results.staging import replacing

AFFINE, SPACE = np.diag([3.0, 3, 3, 1]), "space-MNI152NLin2009cAsym"
ATLAS = np.repeat([1, 2, 3], 2)[:, None, None] * np.ones((6, 4, 4))
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def image(name, values, affine=AFFINE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values.astype(np.float32), affine).to_filename(name)
    return str(name)


def volumes(seed=0):
    return 100 + np.random.default_rng(seed).standard_normal((6, 4, 4, 40))


def run(subject, middle=SPACE, values=None, folder="prep", **how):
    name = f"{folder}/sub-{subject}/func/sub-{subject}_task-a_{middle}_desc-preproc_bold.nii"
    return image(name, volumes(subject) if values is None else values, **how)


def table(name, seed=0):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(volumes(seed)[0, 0].T, columns=list("abcd")).to_csv(name, sep="\t", index=False)


def used(source, **options):
    return [Path(row["file"]).name for row in plds.group(source, dry_run=True, **options) if row["status"] == "used"]


@pytest.mark.parametrize("versions", [("echo-1", "echo-2"), ("reg-36P", "reg-aCompCor"), ("setting-a", "setting-b")])
def test_versions_of_one_run_must_be_chosen_among(versions):
    scans = [run(k, version) for k in (1, 2) for version in versions]
    for source in ("prep", scans):
        with pytest.raises(PldsError, match=f"{versions[0]}, {versions[1]}.*--pick"):
            used(source)
        assert [versions[1] in name for name in used(source, pick=versions[1])] == [True, True]


def test_runs_are_no_versions():
    assert len(used([run(1, middle) for middle in ("run-1", "run-2", "acq-fast", "dir-AP", "visit-2")])) == 5


def test_people_who_are_only_in_another_resolution_are_named():
    run(1), run(2), run(2, f"{SPACE}_res-2"), run(3, f"{SPACE}_res-2")
    with collect_warnings() as warnings:
        assert len(used("prep")) == 2
    assert "sub-3" in warnings[0] and "sub-2" not in warnings[0] and "res-2" in warnings[0]


@pytest.mark.parametrize(
    ("name", "word"),
    [
        *[(name, None) for name in ("sub-1_task-emotion_timeseries", "sub-1_task-motion", "emotion_01", "p1_masked")],
        *[("sub-1_desc-preproc_design", "design"), ("sub-1_desc-confounds_timeseries", "confound"), ("rp_s1", "rp")],
        *[("s1_motion", "motion"), ("HeadMotion1", "motion"), ("brainmask", "mask")],
    ],
)
def test_only_whole_words_outside_labels_mark_a_side_file(name, word):
    assert side_file(Path(f"{name}.tsv")) == word


def test_every_file_is_accounted_for_in_the_folder_and_in_a_dry_run():
    for k in (1, 2):
        table(f"study/sub-{k}/func/sub-{k}_task-emotion_timeseries.tsv", k)
        table(f"study/sub-{k}/func/sub-{k}_task-emotion_design.tsv")
    printed = CliRunner().invoke(group_command, ["study", "--dry-run", "--inputs", "auto"])
    assert printed.exit_code == 0 and printed.stdout.count("not found") == 2
    assert [path.name for path in Path().iterdir()] == ["study"]
    plds.group("study", "group", nodes="columns", light=True)
    for k in "12":
        plds.batch("study", "batch", nodes="columns", participant_label=k)
    for folder in ("group", "batch"):
        found = pd.read_csv(f"{folder}/found.tsv", sep="\t")
        assert sorted(found["reason"].fillna(found["status"])) == ["named as design"] * 2 + ["used"] * 2


def test_those_with_fewer_runs_are_named():
    assert census(list("aabbc"), [None] * 5, ["rest"] * 5).endswith("Most have 2, and these have fewer: sub-c (1).")


def test_an_atlas_serves_sites_with_other_grids():
    atlas, finer = image("atlas.nii", ATLAS), AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    for k in (1, 2, 3, 4):
        run(k, folder="same")
    run(1), run(2), run(3, values=np.pad(volumes(3), ((0, 0), (0, 0), (0, 1), (0, 0))))
    run(4, values=np.kron(volumes(4), np.ones((2, 2, 2, 1))), affine=finer)
    mixed, same = (plds.group(folder, nodes=atlas, mask=atlas).graph_table()["z"] for folder in ("prep", "same"))
    assert_allclose(mixed, same, atol=1e-3)
    assert "--nodes" in plds.group("prep", dim=2, mask=atlas)[-1]["reason"]


def test_whoever_costs_the_group_its_voxels_is_named():
    run(1), run(2), run(3, values=volumes(3) * (ATLAS < 3)[..., None])
    group = plds.group("prep", dim=2, mask=image("mask.nii", ATLAS))
    assert "lack the most: sub-3" in " ".join(group.info["warnings"])
    assert [row["n_own_voxels"] for row in group] == [96, 96, 64]


def test_smoothing_does_not_fill_what_was_never_measured():
    scan, atlas = image("scan.nii", volumes() * (ATLAS < 3)[..., None]), image("atlas.nii", ATLAS)
    assert plds.fit(scan, mask=atlas, nodes=atlas, fwhm=8).dim == 2


@pytest.mark.parametrize(("unit", "scale"), [("micron", 1e3), ("meter", 1e-3)])
def test_other_units_of_length_are_converted(unit, scale):
    other = nib.Nifti1Image(volumes(), np.diag([3 * scale] * 3 + [1]))
    other.header.set_xyzt_units(unit)
    found, expected = (plds.fit(scan, dim=2, fwhm=6).C for scan in (other, nib.Nifti1Image(volumes(), AFFINE)))
    assert_allclose(found, expected, atol=1e-3)


def test_a_small_head_turns_less_far():
    motion = np.zeros((40, 6))
    motion[10:, 0], motion[20:, 3] = 0.002, 0.1
    np.savetxt("mouse.par", motion)
    options = {"dim": 2, "confounds": "mouse.par", "fd_threshold": 0.05, "outliers": "none"}
    scan = image("scan.nii", volumes())
    assert [plds.fit(scan, head_radius=mm, **options).info["n_censored"] for mm in (50, 5)] == [2, 1]


def test_the_warning_of_resampling_tells_of_two_headers_that_disagree():
    scan = nib.Nifti1Image(volumes(), AFFINE + 3 * np.eye(4, k=3))
    scan.set_qform(AFFINE, 2, update_affine=False)
    scan.to_filename("scan.nii")
    assert "disagree by 3 mm" in " ".join(plds.fit("scan.nii", nodes=image("atlas.nii", ATLAS)).info["warnings"])


def test_confounds_in_capitals_beside_text_get_the_default_columns(rng):
    names = [*MOTION, "csf", "framewise_displacement", "dvars"]
    confounds = pd.DataFrame(rng.random((40, 9)), columns=list(map(str.upper, names))).assign(NOTE="fine")
    confounds.to_csv("confounds.tsv", sep="\t", index=False)
    fit = plds.fit(image("scan.nii", volumes()), dim=2, confounds="confounds.tsv")
    assert fit.info["confound_columns"] == [names[:7]]


def test_a_sidecar_that_was_not_fetched_is_an_error():
    Path("scan.json").symlink_to(".git/annex/objects/key")
    with pytest.raises(PldsError, match="datalad get"):
        plds.fit(image("scan.nii", volumes()), dim=2)


def test_names_are_not_the_atlass_own_and_a_statistic_atlas_counts_from_zero():
    Path("names.tsv").write_text("index\tlabel\tatlas_name\n1\tleft\t4S\n2\tright\t4S\n")
    labels = '<label index="0">left</label><label index="1">right</label>'
    Path("names.xml").write_text(f"<atlas><header><type>Statistic</type></header><data>{labels}</data></atlas>")
    for name in ("names.tsv", "names.xml"):
        assert read_node_names(Path(name), [1, 2]) == {1: "left", 2: "right"}


def test_a_manifest_is_a_design_and_listed_levels_are_levels():
    for k in range(9):
        table(f"scans/{k}x/rest.tsv", k)
    Path("manifest.tsv").write_text("scan\tsite\n" + "".join(f"scans/{k}x/rest.tsv\t{k // 3}\n" for k in range(9)))
    Path("manifest.json").write_text(json.dumps({"site": {"Levels": dict.fromkeys("012", "a"), "Units": "code"}}))
    result = plds.contrast(plds.group("manifest.tsv", nodes="columns"), design="manifest.tsv", effect="site")
    assert result.levels == list("012") and result.values == list("000111222")


def test_staging_does_not_repeat_a_long_name():
    with replacing(final := Path("x" * 150 + ".tsv").absolute()) as file:
        file.write_text("")
        assert len(str(file)) < len(str(final))


def test_a_source_is_a_bids_uri_that_leads_to_the_scan():
    scan = run(1)
    plds.batch("prep", "out", dim=2)
    (uri,) = json.loads(next(Path("out").glob("sub-1/func/*.json")).read_text())["Sources"]
    scheme, dataset, inside = uri.split(":")
    root = json.loads(Path("out/dataset_description.json").read_text())["DatasetLinks"][dataset]
    assert (scheme, f"{root}/{inside}") == ("bids", Path(scan).absolute().as_uri())
