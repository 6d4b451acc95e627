import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.inputs.bids import subject_and_session
from scripts.evaluation.retest import peers
from tests.inputs.masks.test_masks import LAS
from tests.support import cli, image, matched, refused, rows, save_study


def compared(line, *more):
    return json.loads(cli(f"compare --json {line}", *more).stdout)


def test_subjects_come_from_names_or_a_table():
    fits = [f"{i}.plds" for i in range(6)]
    for scan, name in zip(save_study("study"), fits, strict=True):
        plds.fit(scan, name, mask="mask.nii.gz", dim=3)
    found = compared("-o out", *fits[::-1])
    assert (found["fits"], found["metric"]) == (list("543210"), "subspace")
    assert set(found["distances"]) == {"subspace", "cohort", "maps", "connectivity", "paper", "amari"}
    assert [found["identification"][metric]["correct"] for metric in ("subspace", "cohort", "maps")] == [6, 6, 6]
    assert float(rows("out/distances_maps.tsv")[0]["4"]) == pytest.approx(found["distances"]["maps"][0][1])
    assert Path("out/distances.png").exists()
    Path("wrong.csv").write_text("fit,subject\n" + "".join(f"{i},00{i % 3}\n" for i in range(6)))
    found = compared("--subjects wrong.csv", *fits)
    assert (found["subjects"][:2], found["identification"]["subspace"]["correct"]) == (["000", "001"], 0)
    Path("short.csv").write_text("fit,subject\nsub-01_ses-1.nii.gz,a\n")
    refused("compare --subjects short.csv", *fits, says=["no row for", "1.plds"])


def test_kirby21_visits_map_to_subjects():
    assert [subject_and_session(f"x/KKI2009-{n}-fMRI.nii.gz") for n in ("01", "25", "04")] == [
        ("849", "1"),
        ("849", "2"),
        ("906", "1"),
    ]


def test_fits_may_differ_in_voxels_storage_and_d_but_not_in_grid(scene):
    image(scene.values).as_reoriented(LAS).to_filename("las.nii")
    scene.values[3, 3, 3] = 0
    for name, scan, d in (
        ("a", "scan.nii.gz", 3),
        ("las", "las.nii", 3),
        ("hole", scene.save("hole.nii"), 3),
        ("two", "las.nii", 2),
    ):
        plds.fit(scan, name, mask="mask.nii.gz", dim=d)
    found = compared("a las hole")["distances"]
    assert_allclose([found[metric] for metric in ("subspace", "maps", "connectivity")], 0, atol=0.01)
    assert set(compared("a two -o out")["distances"]) == {"subspace", "maps", "connectivity"}
    assert len(rows("out/matched.tsv")) == 2
    refused("compare a two --metric amari", says="same d")
    plds.fit("las.nii", "one", mask="mask.nii.gz", dim=1)
    refused("compare a one --metric connectivity", says="d of 2 or more")
    plds.fit(scene.save("small.nii", scene.values[1:]), "small", dim=3)
    refused("compare a small", says="different grids")
    refused("compare a", status=2)


def test_tables_are_matched_by_region_name(scene):
    names, order = np.array([f"r{i}" for i in range(30)]), np.arange(30)[::-1]
    for name, columns in (("a.csv", np.arange(30)), ("b.csv", order)):
        np.savetxt(name, scene.series[:, ::10][:, columns], delimiter=",", header=",".join(names[columns]), comments="")
    assert plds.compare([plds.fit(name, dim=3) for name in ("a.csv", "b.csv")]).distances["maps"][0, 1] < 1e-6


def test_plain_matrices_take_the_papers_metrics_only(rng):
    np.savetxt("a.txt", np.eye(2))
    np.savetxt("b.txt", [[1, 0.5], [0, 1]])
    np.savetxt("wide.txt", rng.random((2, 3)))
    found = compared("a.txt b.txt")
    assert (found["metric"], found["distances"]["amari"][0][1]) == ("paper", pytest.approx(0.25))
    refused("compare a.txt b.txt --metric subspace", says="plain matrix")
    refused("compare a.txt wide.txt", says="square")


def test_the_published_table(data):
    found, pairs = compared("", *sorted(data.glob("paper/A??.txt")))["distances"], np.triu_indices(4, 1)
    assert_allclose(np.array(found["paper"])[pairs], [0.076, 0.105, 0.095, 0.095, 0.095, 0.085], atol=0.006)
    assert_allclose(np.array(found["amari"])[pairs], [0.88, 1.05, 1.02, 1.08, 1.09, 0.98], atol=0.015)


def test_kirby21_subjects_are_identified_as_well_as_by_correlation_matrices(data):
    paths = sorted(data.glob("kirby21/sub-*"))
    found = plds.compare([plds.fit(path, dim=20) for path in paths])
    assert (found.identification["subspace"].total, found.metric) == (20, "subspace")
    assert found.identification["subspace"].correct >= peers(paths)["correlation"].correct > 10


def test_a_batch_is_compared_whole_and_says_whether_maps_repeat():
    plds.batch(save_study("study"), "fits", mask="mask.nii.gz", dim=3)
    found = compared("fits -o out")
    assert found["identification"]["subspace"]["correct"] == 6
    maps = [plds.load_fit(path).C for path in sorted(Path("fits").glob("*.plds"))]
    within = np.mean([matched(first, second)[2] for first, second in zip(maps[::2], maps[1::2], strict=True)])
    assert found["map_agreement"]["within"] == pytest.approx(within)
    assert found["map_agreement"]["between"] < within
    assert f"{within:.2f} within people" in Path("out/report.html").read_text()
