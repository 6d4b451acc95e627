"""What stands beside a tested edge: the plain test, the allowance for overlap, and the reason for finding none."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import plds_cli as plds
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.graph.silence import silences
from scripts.evaluation.maps import brain_edges
from scripts.evaluation.studies import cleaned
from tests.support import Scene, cli, save_study

OVERLAP = np.array([[1, 0.5], [0.5, 1]])


def pair(rng, r, volumes=400):
    return cleaned(rng.multivariate_normal([0, 0], [[1, r], [r, 1]], volumes))


@pytest.mark.parametrize(("r", "same_data", "supported"), [(0.4, True, False), (-0.4, True, True), (0.4, False, True)])
def test_overlap_explains_only_a_positive_edge_between_maps_of_the_same_data(rng, r, same_data, supported):
    graph = scan_graph(pair(rng, r), 0.05, OVERLAP, same_data)
    assert (graph.instant.q[1, 0] <= 0.05) == supported and graph.instant.q_plain[1, 0] < 1e-6
    if not supported:
        assert "the plain test finds 1, but 1 may be the maps' overlap" in silences(graph)["instant"]


def test_given_maps_are_of_the_same_data_only_if_they_were_fitted_to_that_scan(scene):
    first = plds.fit("scan.nii.gz", "first", mask="mask.nii.gz", dim=3)
    other = Scene(seed=1).save("other.nii")
    cases = ("scan.nii.gz", "first"), (other, "first"), (other, "first/maps.nii.gz")
    later = [plds.fit(scan, mask="mask.nii.gz", nodes=nodes).graph for scan, nodes in cases]
    assert [graph.allows_for_overlap for graph in (first.graph, *later)] == [True, True, False, False]


def test_the_plain_test_is_the_usual_one(rng):
    scan = pair(rng, 0.08, 2000)
    z = stats.norm.isf([scan_graph(scan, 0.05).instant.p_plain[1, 0] / 2, stats.pearsonr(*scan.values.T).pvalue / 2])
    assert z[0] == pytest.approx(z[1], rel=0.05)


def test_an_edge_of_the_weight_that_is_said_to_be_findable_is_found_four_times_in_five(rng):
    nulls = (silences(scan_graph(cleaned(rng.standard_normal((200, 6))), 0.05)) for _ in range(3))
    said = next(each for each in nulls if len(each) == 2)  # one in ten has an edge by chance
    assert "none stands out from chance" in said["lagged"]
    r, found = float(re.search(r"about (0\.\d+)", said["instant"])[1]), []
    for _ in range(150):
        series = rng.standard_normal((200, 6))
        series[:, 1] += r / np.sqrt(1 - r**2) * series[:, 0]
        found.append(scan_graph(cleaned(series), 0.05).instant.q[1, 0] <= 0.05)
    assert np.mean(found) == pytest.approx(0.8, abs=0.1)


def test_the_summary_the_table_and_the_page_show_what_only_the_plain_test_finds(rng):
    series = signal.lfilter([1], [1, -0.8], rng.standard_normal((600, 3)), axis=0)
    series[1:, 1] += 0.6 * series[:-1, 0]  # a lag alone, which makes the two correlate
    np.save("scan.npy", series)
    said = " ".join(cli("fit scan.npy --nodes columns --report").stdout.split())
    table = pd.read_csv("scan.plds/graph.tsv", sep="\t")
    assert list(table.columns[-3:]) == ["overlap", "p_plain", "q_plain"]
    for _, rows in table.groupby("kind"):
        assert_allclose(rows["q_plain"], stats.false_discovery_control(rows["p_plain"]), rtol=1e-4)
    assert (table["p_plain"] <= table["p"] * 1.0001).all()
    for text in (said, Path("scan.plds/report.html").read_text()):
        assert "No same-volume edge is supported: the plain test finds 1" in text and "only the plain test" in text


def test_twenty_real_brains_have_same_volume_edges_that_come_back_in_other_people(data):
    supported, plain, back = brain_edges(1)
    assert supported >= 12 and plain >= 30 and back >= 0.8


def test_a_contrast_of_unequal_lengths_tests_maps_without_their_bias():
    paths = save_study("study", subjects=8, volumes=60)[::2]
    for path in paths[:4]:
        image = nib.load(path)
        nib.Nifti1Image(image.get_fdata()[..., :30], image.affine, image.header).to_filename(path)
    design = pd.DataFrame({"participant_id": [f"sub-0{k}" for k in range(1, 9)], "long": [0] * 4 + [1] * 4})
    group = plds.group(paths, "out", mask="mask.nii.gz", dim=3, light=True)
    unbiased = group.array("own_maps") - group.array("map_bias")
    found = plds.contrast("out", design=design, effect="long", permutations=99).map_of("weight")
    assert_allclose(found, unbiased[4:].mean(axis=0) - unbiased[:4].mean(axis=0), atol=0.03)
    assert np.abs(group.array("map_bias")[:4].mean(axis=0)).max() > 0.1
    plds.group(paths[4:], "out", mask="mask.nii.gz", dim=3, light=True, overwrite=True)
    assert not Path("out/measures/map_bias.npy").exists()
