"""Fits on nodes that the user brings."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import plds_cli as plds
from plds_cli.inputs.masks.node_names import read_node_names
from tests.inputs.scans.test_scans import save_cifti, surface
from tests.support import cli, dense_posterior, refused, rows, save_study

FIT = "fit scan.nii.gz --mask mask.nii.gz -o out"


def correlations(first, second):
    return [np.corrcoef(a, b)[0, 1] for a, b in zip(signal.detrend(first.T), second.T, strict=True)]


def save_table(path, series, names):
    np.savetxt(path, series, delimiter="\t", header="\t".join(names), comments="")


def on_mask(scene, values):
    volume = np.zeros((*scene.mask.shape, *values.shape[1:]), np.float32)
    volume[scene.mask] = values
    return volume


def test_columns_keep_their_order_sign_and_names_and_such_a_fit_works_like_any_other(scene):
    series = np.column_stack([scene.states * [1, -30, 0.2], np.ones(80), scene.series[:, 0]])
    save_table("a.tsv", series, ["V1", "<b>", "M1", "flat", "V1"])
    assert "flat" in cli("fit a.tsv --nodes columns --holdout 10 --report").stderr
    fit, names = plds.load_fit("a.plds"), ["V1", "<b>", "M1", "V1_2"]
    assert list(rows("a.plds/timecourses.tsv")[0]) == fit.node_names == names
    assert min(correlations(series[:70, [0, 1, 2, 4]], fit.states)) > 0.9999
    table = rows("a.plds/graph.tsv")
    assert {(row["source"], row["target"]) for row in table if row["kind"] == "lagged"} == {
        (a, b) for a in names for b in names if a != b
    }
    assert len({frozenset((row["source"], row["target"])) for row in table if row["kind"] == "instant"}) == 6
    assert len(table) == 18
    assert all(row["supported"] == str(int(float(row["q"]) <= 0.05)) for row in table)
    assert fit.info["edges"] == sum(row["supported"] == "1" for row in table)
    assert "&lt;b&gt;" in Path("a.plds/report.html").read_text()
    assert plds.predict(fit, scan="a.tsv", steps=1).scores.coverage[0] > 0.8
    save_table("b.tsv", series[:70, [2, 1, 3, 0, 4]], ["M1", "<b>", "flat", "V1", "V1"])
    found = plds.compare([fit, plds.fit("b.tsv", nodes="columns")])
    assert (found.metric, found.distances[found.metric][0, 1]) == ("dynamics", pytest.approx(0, abs=1e-4))


def test_the_likelihood_of_a_fit_on_columns_is_exact(scene):
    fit = plds.fit(scene.states[:30], nodes="columns", detrend=False, standardize=False)
    Y = scene.states[:30] - scene.states[:30].mean(axis=0)
    assert fit.loglik == pytest.approx(dense_posterior(Y, fit.A, fit.C, fit.R, fit.pi0, fit.timeline, Q=fit.Q)[2])


def test_more_nodes_than_volumes_are_fitted_and_tested(rng):
    fit = plds.fit(rng.standard_normal((40, 50)), "out", nodes="columns", report=True)
    assert all(0 < float(row["p"]) <= 1 for row in rows("out/graph.tsv"))
    assert any(
        "not tested" in text for text in plds.fit(rng.standard_normal((14, 5)), nodes="columns").info["warnings"]
    )
    assert np.linalg.eigvalsh(fit.Q)[0] > 0.5
    assert np.isfinite(plds.predict(fit).sd).all()


def test_an_atlas_gives_its_regions_means_and_names_those_that_it_drops(scene):
    labels = np.array([30, 4, 12])[scene.system.C.argmax(axis=1)]
    atlas = on_mask(scene, labels)
    atlas[0, 0, 0] = 7
    Path("names.tsv").write_text("index\tname\n30\tback\n4\tleft hand\n7\toutside\n12\tfoot\n13\tabsent\n")
    stderr = cli(f"{FIT} --node-names names.tsv --nodes", scene.save_mask("atlas.nii", atlas)).stderr
    assert "outside (label 7), absent" in stderr
    fit = plds.load_fit("out")
    assert fit.node_names == ["left hand", "foot", "back"]
    assert_array_equal(fit.C > 0, labels[:, None] == [4, 12, 30])
    assert min(correlations(scene.series @ (fit.C > 0), fit.states)) > 0.98
    assert plds.fit("scan.nii.gz", mask="mask.nii.gz", nodes="atlas.nii").node_names == [
        "PLDS_00",
        "PLDS_02",
        "PLDS_03",
    ]


def test_given_maps_are_kept_up_to_scale_and_collinear_ones_are_refused(scene):
    maps = scene.system.C * [1, -50, 1]
    cli(f"{FIT} --nodes", scene.save("maps.nii", on_mask(scene, maps)))
    fit = plds.load_fit("out")
    assert_allclose(fit.C / np.abs(fit.C).max(axis=0), maps / np.abs(maps).max(axis=0), atol=1e-6)
    assert min(correlations(scene.states * [1, -1, 1], fit.states)) > 0.97
    assert_allclose(fit.Q.diagonal(), 1)
    scene.save("twice.nii", on_mask(scene, np.column_stack([maps, maps[:, 0] + maps[:, 2]])))
    refused(f"{FIT}2 --nodes twice.nii", says=["collinear", "PLDS_00, PLDS_02, PLDS_03"])


def test_labels_on_a_surface_bring_their_names(scene):
    labels, axis = scene.system.C.argmax(axis=1) + 1, save_cifti("a.dtseries.nii", scene.series)
    table = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "one", "two", "three"])}
    nib.Cifti2Image(labels[None].astype(np.float32), (nib.cifti2.LabelAxis(["x"], [table]), axis)).to_filename(
        "a.dlabel.nii"
    )
    nib.Cifti2Image(scene.system.C.T, (nib.cifti2.ScalarAxis(["a", "b", "c"]), axis)).to_filename("a.dscalar.nii")
    surface(scene.series).to_filename("a.func.gii")
    atlas = surface([labels])
    for key, (name, _) in table.items():
        atlas.labeltable.labels.append(nib.gifti.GiftiLabel(key))
        atlas.labeltable.labels[-1].label = name
    atlas.to_filename("a.label.gii")
    dense, sheet = plds.fit("a.dtseries.nii", nodes="a.dlabel.nii"), plds.fit("a.func.gii", nodes="a.label.gii")
    assert dense.node_names == sheet.node_names == ["one", "two", "three"]
    assert_allclose(dense.A, sheet.A, atol=1e-5)
    assert plds.fit("a.dtseries.nii", nodes="a.dscalar.nii").node_names == ["a", "b", "c"]


def test_new_scans_join_a_group_and_a_group_takes_nodes():
    save_study("study")
    cli("group study --mask mask.nii.gz -d 3 -o cohort")
    line = "batch study --mask mask.nii.gz --nodes cohort -o new"
    cli(line)
    assert "0 fitted, 6 already finished" in cli(line).stdout
    assert "other --nodes" in cli("batch study --mask mask.nii.gz -d 3 -o new", status=1).stderr
    found = plds.compare([*sorted(Path("cohort").glob("*.plds")), *sorted(Path("new").glob("*.plds"))])
    assert found.distances[found.metric][6:, :6].argmin(axis=1).tolist() == list(range(6))
    Path("names.txt").write_text("hand\nfoot\nface\n")
    cli("group study --mask mask.nii.gz --nodes cohort/sub-01_ses-1.plds --node-names names.txt -o again")
    assert list(rows("again/mean_connectivity.tsv")[0]) == ["target", "hand", "foot", "face"]
    first, second = (plds.load_fit(f"{folder}/sub-02_ses-1.plds") for folder in ("cohort", "again"))
    assert_allclose(second.graph.lagged.weight, first.graph.lagged.weight, atol=0.02)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("left hand\nfoot\n", ["left hand", "foot"]),
        ("name\nleft hand\nfoot\n", ["left hand", "foot"]),
        ("label\nleft hand\nfoot\n", ["left hand", "foot"]),
        ("Name;Index;Colour\nleft hand;3;red\nfoot;9;blue\n", {3: "left hand", 9: "foot"}),
        ("index,label\n3,left hand\n9,foot\n", {3: "left hand", 9: "foot"}),
        ("# a colour table\n3 Left-Hand 12 0 9 0\n9 Foot 1 2 3 0\n", {3: "Left-Hand", 9: "Foot"}),
        ("3 left hand\n9 foot\n", {3: "left hand", 9: "foot"}),
    ],
)
def test_names_come_in_the_usual_forms(text, expected):
    Path("names.txt").write_text(text)
    assert read_node_names(Path("names.txt")) == expected


@pytest.mark.parametrize(
    ("options", "says", "status"),
    [
        ("--nodes columns", "needs a table", 1),
        ("--nodes absent.nii", "does not exist", 1),
        ("--nodes mask.nii.gz -d 3", "Leave out -d", 1),
        ("--nodes mask.nii.gz --node-names names.txt", "2 names for 1 nodes", 1),
        ("--nodes mask.nii.gz --smoothness 1", "--nodes fixes them", 2),
        ("--node-names names.txt", "--nodes", 2),
    ],
)
def test_mistakes_are_clear_errors(scene, options, says, status):
    Path("names.txt").write_text("a\nb\n")
    refused(f"{FIT} {options}", says=says, status=status)
