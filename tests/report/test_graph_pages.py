import re
import xml.etree.ElementTree as ET
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import plds_cli as plds
from plds_cli.model.core.power import detectable_noncentrality
from plds_cli.model.graph.records import INSTANT, Link
from plds_cli.model.networks.modules import modules_of
from plds_cli.report.glass import glass_brain
from plds_cli.report.graph_drawing import on_brain
from plds_cli.report.quality import standing_out
from plds_cli.report.underlay import Underlay
from tests.support import cli, refused, rows

LAS_8MM = nib.affines.from_matvec(np.diag([-8.0, 8, 8]), [60, -80, -10])


def save_atlas(volume, name="atlas.nii"):
    atlas = nib.Nifti1Image(volume.astype(np.int16), LAS_8MM)
    atlas.set_sform(LAS_8MM, 4)
    atlas.to_filename(name)
    return name


def three_regions():
    """Label 5 is on the left, 7 on the right, and 9 on both sides."""
    volume = np.zeros((16, 16, 8))
    volume[13:15, 2:4, 2:4], volume[1:3, 2:4, 2:4], volume[[1, 2, 13, 14], 11:13, 2:4] = 5, 7, 9
    Path("names.txt").write_text("5\tleft\n7\tright\n9\tboth\n")
    return save_atlas(volume)


def many_regions(count=60):
    volume = np.zeros(16 * 16 * 8)
    volume[: 25 * count] = np.repeat(np.arange(count), 25) + 1
    return save_atlas(volume.reshape(16, 16, 8))


def chain(rng, volumes, count):
    """Each region follows its neighbour."""
    noise = signal.lfilter([1], [1, -0.6], rng.standard_normal((volumes, count + 1)), axis=0)
    return noise[:, 1:] + 0.8 * noise[:, :-1]


@pytest.mark.parametrize(
    ("headings", "names"),
    [(None, "left right both"), ([9, 5, 7], "both left right"), (["right", "both", "left"], "right both left")],
)
def test_columns_take_their_names_and_places_from_the_atlas(rng, headings, names):
    pd.DataFrame(chain(rng, 80, 3), columns=headings).to_csv("t.csv", index=False, header=bool(headings))
    plds.fit("t.csv", "out", nodes="columns", column_atlas=three_regions(), column_names="names.txt")
    Path("atlas.nii").unlink()
    fit = plds.load_fit("out")
    assert fit.node_names == [row["region"] for row in rows("out/maps.tsv")] == names.split()
    glass = glass_brain(Underlay.of(fit.space, fit.index, None), fit.C)
    sides = {
        name: np.sign(own[np.isfinite(own)]).tolist()
        for name, own in zip(names.split(), glass.anchors[..., 0], strict=True)
    }
    assert sides == {"left": [-1], "right": [1], "both": [-1, 1]}
    left, both = (fit.node_names.index(name) for name in ("left", "both"))
    above = glass.views[1]
    (edge,) = on_brain([Link(left, both, 1, INSTANT, False)], glass, above, np.ones(3, bool)).edges
    assert max(map(float, re.findall(r"([\d.]+),", edge.curve))) < above.origin.real
    cli("predict out --steps 1 -o forecast")


def test_an_atlas_that_is_not_the_tables_is_refused(rng, scene):
    atlas = three_regions()
    np.savetxt("four.txt", chain(rng, 80, 4))
    refused("fit four.txt -d 2 --column-atlas", atlas, says=["3 labels", "4 columns"])
    for headings in ([5, 7, 8], ["right", "left", "other"]):
        pd.DataFrame(chain(rng, 80, 3), columns=headings).to_csv("t.csv", index=False)
        refused("fit t.csv -d 2 --column-names names.txt --column-atlas", atlas, says="headings")
    refused("fit scan.nii.gz -d 2 --column-atlas", atlas, says="describe a table")


def test_a_large_graph_is_a_matrix_and_a_brain_whose_nodes_can_be_chosen(rng, show):
    plds.fit(chain(rng, 300, 70), "out", nodes="columns", column_atlas=many_regions(70), report=True)
    page = show("out/report.html")
    assert (page.locator(".graph").count(), page.locator("#node-table tbody tr").count()) == (0, 70)
    page.select_option("#node-choice", label="label_31")
    own = [row for row in rows("out/graph.tsv") if row["supported"] == "1" and "label_31" in row.values()]
    assert page.locator("#edge-table tbody tr:visible").count() == len(own) >= 2
    with page.expect_download() as saved:
        page.click(".saved:has(.on-brain) >> text=SVG")
    drawn = {part.get("data-ends") for part in ET.parse(saved.value.path()).iter()} - {None}
    assert len(drawn) == len(own)
    assert all("30" in ends.split() for ends in drawn)


def test_the_contrast_page_answers_and_a_null_says_what_it_could_have_missed(rng, show):
    Path("study").mkdir()
    for k in range(24):
        np.save(f"study/sub-{k}.npy", chain(rng, 100, 60) if k % 2 else rng.standard_normal((100, 60)))
    design = pd.DataFrame({"subject": range(24), "kind": ["a", "b"] * 12, "hand": ["l"] * 12 + ["r"] * 12})
    design.to_csv("design.csv", index=False)
    cli("group study --nodes columns --light -o g --column-atlas", many_regions())
    assert "We analysed 24 scans of 24 subjects" in show("g/report.html").inner_text("main")
    cli("contrast g --design design.csv --effect kind --permutations 199 -o found")
    page = show("found/report.html")
    assert (
        "24 people (12 with kind a, 12 with kind b), with no adjustment, the graph differs by kind"
        in page.inner_text("#answer")
    )
    assert page.locator(".on-brain [data-ends]").count() > 0
    cli("contrast g --design design.csv --effect hand --adjust kind --permutations 199 -o null")
    page = show("null/report.html")
    assert "adjusted for kind, the graph is not shown to differ" in page.inner_text("#answer")
    assert page.locator(".forest circle[fill=white]").count() == 30
    assert "cannot rule out" in page.inner_text("#missed")


def test_the_detectable_effect_is_found_four_times_in_five(rng):
    shift = (detectable_noncentrality(0.001, 1, 38) * 2 / 20) ** 0.5
    p = stats.ttest_ind(rng.standard_normal((20, 4000)) + shift, rng.standard_normal((20, 4000))).pvalue
    assert (p < 0.001).mean() == pytest.approx(0.8, abs=0.02)


def test_two_fits_are_shown_and_printed_pair_by_pair(scene, show):
    for name, d in (("a", 3), ("b", 4)):
        plds.fit("scan.nii.gz", name, mask="mask.nii.gz", dim=d)
    printed, page = cli("compare a b -o out").stdout, show("out/report.html")
    matches = rows("out/matched.tsv")
    titles = {f"{row['first']} and {row['second']}: r = {float(row['correlation']):.2f}" for row in matches}
    assert set(page.locator(".pair h3").all_inner_texts()) == titles
    assert page.locator(".pair img").count() == 3 * 2 * 3
    assert all(re.search(rf"{row['first']}\s+{row['second']}", printed) for row in matches)


def test_a_scan_stands_out_only_by_a_margin_that_matters():
    scans = [{"name": str(k), "distance": 1.03 + k / 1e4, "n_censored": 0} for k in range(20)]
    scans[3] |= {"distance": 1.04, "n_censored": 2}
    scans[5]["distance"], scans[7]["n_censored"] = 1.4, 40
    assert [name for name, _ in standing_out(scans)] == ["5", "7"]


def test_nodes_are_ordered_by_the_networks_in_their_names_or_in_their_correlations():
    truth, artefacts = np.arange(9) % 3, np.arange(9) == 4
    found = modules_of(list("abcdefghi"), 0.7 * (truth[:, None] == truth) + 0.3 * np.eye(9), artefacts)
    assert found.order[-1] == 4
    assert np.count_nonzero(np.diff(truth[found.order[:-1]])) == 2
    names = [f"7Networks_{side}H_{network}_1" for side in "LR" for network in ("Vis", "Default")]
    found = modules_of(names, np.eye(4), np.zeros(4, bool))
    assert (found.names, found.order) == (["Vis", "Default"], [0, 2, 1, 3])
