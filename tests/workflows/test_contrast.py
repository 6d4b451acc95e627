import json
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.metrics import roc_auc_score

import plds_cli as plds
from plds_cli.model.simulation import System
from tests.support import Scene, cli, refused, rows

LINE = "contrast cohort --design design.tsv --permutations 499 -o out"


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Twelve people, twice. Patients have an edge 0 → 2, and the second session has an edge 1 → 0."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(3)
    for subject in range(12):
        for session in (1, 2):
            A = 0.5 * np.eye(3)
            A[2, 0], A[0, 1] = 0.3 * (subject % 2), 0.3 * (session - 1)
            np.save(folder / f"sub-{subject:02d}_ses-{session}.npy", System(A, None).states(200, rng))
    plds.group(folder, folder / "cohort", nodes="columns")
    return folder / "cohort"


@pytest.fixture
def design(cohort):
    Path("cohort").symlink_to(cohort)
    lines = ["participant_id\tDiagnosis\tage\tsite\tsame\tcopy\tmessy"]
    lines += [
        f"sub-{k:02d}\t{('control', 'patient')[k % 2]}\t{20 + k * k % 17}\t{'abc'[k % 3]}\t1\t{k % 2}\t{k or 'old'}"
        for k in range(12)
    ]
    Path("design.tsv").write_text("\n".join(lines) + "\n")
    return lines


def supported(folder="out"):
    return {
        (r["source"][-1], r["target"][-1], r["kind"]): r for r in rows(f"{folder}/graph.tsv") if r["supported"] == "1"
    }


def test_a_difference_between_people_is_found_with_its_sign(design):
    assert "patient minus control, in 12 subjects" in cli(f"{LINE} --effect diagnosis --adjust age,site").stdout
    edge = supported()["0", "2", "lagged"]
    assert 0.1 < float(edge["low"]) < float(edge["high"]) < 0.45
    assert float(edge["p_fwe"]) < 0.05
    assert list(supported()) == [("0", "2", "lagged")]
    assert len([row for row in rows("out/values.tsv") if (row["source"], row["kind"]) == ("PLDS_00", "lagged")]) == 12
    assert "patient minus control" in Path("out/report.html").read_text()
    cli(f"{LINE}2 --effect diagnosis --adjust age,site")
    assert Path("out2/graph.tsv").read_text() == Path("out/graph.tsv").read_text()


def test_sessions_are_compared_within_subjects(design):
    cli("contrast cohort --effect session -o out")
    assert float(supported()["1", "0", "lagged"]["weight"]) > 0.2
    assert ("0", "2", "lagged") not in supported()
    assert json.loads(Path("out/contrast.json").read_text())["within"]


def test_the_population_counts_people_and_not_scans(design):
    people = plds.contrast("cohort", design="design.tsv", effect="age", permutations=9).weights[:, 2]
    edge, expected = supported("cohort")["1", "0", "lagged"], stats.ttest_1samp(people, 0)
    assert_allclose(
        [float(edge[key]) for key in ("weight", "high")],
        [people.mean(), expected.confidence_interval().high],
        rtol=1e-4,
    )
    assert float(supported("cohort")["0", "2", "lagged"]["icc"]) > 0.6 > float(edge["icc"])


def test_the_design_may_be_saved_as_people_do(design):
    expected = plds.contrast("cohort", design="design.tsv", effect="age", permutations=99)
    cells = [line.split("\t") for line in design]
    lines = ["Subjects of our study", "Participant ID;Age;Diagnosis"]
    lines += [f"{int(row[0][4:])};{row[2]},0;{row[1]}" for row in reversed(cells[1:])] + ["99;31;n/a", ";30;mean"]
    Path("excel.csv").write_text("\r\n".join(lines), "utf-16")
    assert_allclose(
        plds.contrast("cohort", design="excel.csv", effect="Age", permutations=99).edges.z, expected.edges.z
    )
    Path("design.tsv").write_text("\n".join(design[:-1]).replace("03\tpatient", "03\tn/a"))
    assert "subject(s) 03, 11" in cli(f"{LINE} --effect diagnosis").stderr


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ("--effect diagnsis", "Did you mean diagnosis"),
        ("--effect same", "constant"),
        ("--effect age --adjust same", "constant"),
        ("--effect diagnosis --adjust copy", "collinear"),
        ("--effect age --adjust diagnosis,copy", "copy is collinear"),
        ("--effect messy", "'old'"),
        ("--effect participant_id", "too few"),
    ],
)
def test_columns_that_cannot_be_tested_are_clear_errors(design, options, says):
    refused(f"{LINE} {options}", says=says)


def test_maps_that_differ_are_found_on_the_scans_grid_and_motion_is_warned_of(rng):
    scene, extra, lines = Scene(), np.zeros((310, 3)), ["scan\tconfounds"]
    extra[:20, 2] = 0.8
    for k in range(12):
        scene.values[scene.mask] = (
            500 + System(scene.system.A, scene.system.C + k % 2 * extra).sample(80, 0.7, rng)[1].T
        )
        np.savetxt(f"{k}.par", (1 + 3 * (k % 2)) * 1e-3 * rng.standard_normal((80, 6)))
        lines.append(f"{scene.save(f'sub-{k:02d}.nii')}\t{k}.par")
    Path("scans.tsv").write_text("\n".join(lines))
    Path("design.tsv").write_text("participant_id\tkind\n" + "".join(f"{k:02d}\t{'ab'[k % 2]}\n" for k in range(12)))
    cli("group scans.tsv -d 3 -o cohort --mask", scene.save_mask("mask.nii"))
    assert "head motion" in cli(f"{LINE} --effect kind").stderr
    found = nib.load("out/one_minus_p_fwe.nii.gz").get_fdata()[scene.mask].max(axis=1) > 0.95
    assert found[:20].mean() > 0.5 > 0.02 > found[20:].mean()
    own = np.array([nib.load(f"cohort/sub-{k:02d}.plds/own_maps.nii.gz").get_fdata()[scene.mask] for k in range(12)])
    effect = nib.load("out/effect.nii.gz").get_fdata()[scene.mask]
    assert_allclose(effect, own[1::2].mean(axis=0) - own[::2].mean(axis=0), atol=1e-4)
    result = plds.contrast("cohort", design="design.tsv", effect="kind", permutations=20)
    assert_allclose(result.peaks, own[:, np.abs(result.map_of("z")).argmax(axis=0), range(3)], atol=1e-6)
    assert all(words in Path("out/report.html").read_text() for words in ('id="viewer"', "differs most clearly"))
    expected = stats.norm.isf(stats.ttest_1samp(own, 0, alternative="greater").pvalue)
    assert_allclose(nib.load("cohort/zmaps.nii.gz").get_fdata()[scene.mask], expected, atol=1e-3)


def test_the_size_of_the_blocks_changes_no_result(monkeypatch):
    plds.simulate("study", n_subjects=6, n_sessions=1, dim=3, volumes=60)
    plds.group("study", "cohort", mask="study/mask.nii.gz", dim=3)
    line = "contrast cohort --design study/participants.tsv --effect age --permutations 99 -o"
    cli(f"{line} whole")
    monkeypatch.setattr("plds_cli.study.contrast.own_maps.READ_VALUES", 5000)
    monkeypatch.setattr("plds_cli.model.population.shuffles.STEP_VALUES", 20000)
    cli(f"{line} parts")
    images = list(Path("whole").glob("*.nii.gz"))
    assert len(images) == 5
    for path in images:
        assert_allclose(nib.load(f"parts/{path.name}").get_fdata(), nib.load(path).get_fdata(), atol=1e-3)


def test_a_group_of_the_first_release_has_its_edges_tested_and_fits_made_apart_are_refused(stored):
    refused("contrast batch --effect session -o out", says="plds group")
    for k, path in enumerate(sorted(Path("group").glob("*.plds"))):
        with h5py.File(path / "model.h5", "r+") as file:
            file["info"][()] = json.dumps(json.loads(file["info"][()]) | {"subject": str(k)})
    Path("design.tsv").write_text("participant_id\tdose\n0\t0\n1\t3\n2\t1\n3\t7\n")
    assert "Only edges" in cli("contrast group --design design.tsv --effect dose -o out").stderr
    assert "n/a" not in [row["p"] for row in rows("out/graph.tsv")]


def test_the_answer_runs_from_the_whole_graph_to_its_edges(rng):
    """Patients' nodes 0 and 1 share a drive. Node 5 is flat in one person, and one scan is very short."""
    Path("scans").mkdir()
    for k in range(24):
        series = System(0.5 * np.eye(6), None).states(14 if k == 5 else 150, rng)
        series[:, 1] += 0.6 * (k % 2) * series[:, 0]
        series[:, 5] *= k > 0
        np.save(f"scans/sub-{k:02d}.npy", series)
    Path("design.tsv").write_text("participant_id\tdx\n" + "".join(f"{k:02d}\t{'ab'[k % 2]}\n" for k in range(24)))
    cli("group scans --nodes columns -o cohort")
    assert plds.load_fit("cohort/sub-00.plds").dim == 5
    said = cli(f"{LINE} --effect dx").stdout
    assert said.splitlines()[1].split()[:3] == ["whole", "graph", "differs,"]
    assert "12 with dx a, 12 with dx b" in said
    record = json.loads(Path("out/contrast.json").read_text())
    assert record["whole_graph_p"] <= 0.01
    assert [row["name"] for row in rows("out/nodes.tsv") if row["supported"] == "1"] == ["PLDS_00", "PLDS_01"]
    (found,) = [row for row in rows("out/correlations.tsv") if row["supported"] == "1"]
    assert (found["source"], found["target"], found["kind"]) == ("PLDS_00", "PLDS_01", "correlation")
    assert float(found["low"]) < np.arcsinh(0.6) < float(found["high"])
    predictions = pd.read_csv("out/predictions.tsv", sep="\t")
    assert roc_auc_score(predictions["observed"], predictions["predicted"]) == record["prediction"]["auc"] > 0.8
    for table in ("cohort/graph.tsv", "cohort/correlations.tsv", "out/graph.tsv", "out/correlations.tsv"):
        assert all(row["p"] != "n/a" for row in rows(table))
    own = [np.corrcoef(signal.detrend(np.load(f"scans/sub-{k:02d}.npy").T))[5, 4] for k in range(1, 24)]
    assert float(rows("cohort/correlations.tsv")[-1]["p"]) == pytest.approx(
        stats.ttest_1samp(np.arctanh(own), 0)[1], 1e-4
    )


@pytest.mark.parametrize("says", ["TR", "length", "noise"])
def test_groups_whose_scans_differ_in_quality_are_warned_of(rng, says):
    for k in range(10):
        series = System(0.8 * np.eye(3), None).states(80 + 40 * (k % 2) * (says == "length"), rng)
        np.save(f"sub-{k}.npy", series + 2 * (k % 2) * (says == "noise") * rng.standard_normal(series.shape))
        Path(f"sub-{k}.json").write_text(json.dumps({"RepetitionTime": 2 + (k % 2) * (says == "TR")}))
    plds.group(sorted(Path().glob("*.npy")), "cohort", nodes="columns")
    Path("design.tsv").write_text("participant_id\tdx\n" + "".join(f"{k}\t{'ab'[k % 2]}\n" for k in range(10)))
    (warning,) = [line for line in cli(f"{LINE} --effect dx").stderr.splitlines() if "correlated" in line]
    assert says in warning


def _two_groups(rng, count, change, d=8):
    for k in range(count):
        series = System(0.6 * np.eye(d), None).states(150, rng)
        np.save(f"sub-{k}.npy", change(series) if k % 2 else series)
    plds.group(sorted(Path().glob("*.npy")), "cohort", nodes="columns", light=True)
    Path("design.tsv").write_text("participant_id\tdx\n" + "".join(f"{k}\t{'ab'[k % 2]}\n" for k in range(count)))
    return cli(f"{LINE} --effect dx")


def test_five_people_are_said_to_be_too_few_and_one_shift_is_called_global(rng):
    said = _two_groups(rng, 5, lambda series: series + 2 * series.mean(axis=1, keepdims=True)).stdout
    assert "Too few people were given: 5 allow no p under 0.062" in said
    assert "At least 6 are needed" in said
    assert "not shown to differ" not in said
    assert "100% of the correlations rise. That is one global shift" in said


@pytest.mark.parametrize("filtered", [True, False])
def test_the_first_line_says_when_the_effect_is_the_scans_filter(rng, filtered):
    said = _two_groups(rng, 16, lambda series: series[1:] + series[:-1] if filtered else series[:100]).stdout
    assert ("cannot be told apart" in said.splitlines()[0]) == filtered
    assert "global shift" not in said


@pytest.mark.parametrize("release", ["0.3.0"])
def test_an_old_light_group_says_what_it_lacks_and_a_full_one_is_measured_again(stored, release):
    for name in ("light", "cohort"):
        said = cli(f"contrast {name} --design design.tsv --effect group --permutations 99 -o new_{name}").stderr
        assert ("keep a bias" in said) == (name == "light")
