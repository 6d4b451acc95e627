"""Studies as pipelines and public data sets lay them out."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

import plds_cli as plds
from plds_cli.inputs.discovery.members import find_members
from plds_cli.inputs.files import with_extension
from plds_cli.inputs.regressors.events import read_inputs
from plds_cli.inputs.scans.series import open_scan
from plds_cli.log import collect_warnings
from plds_cli.options.commands import StudyOptions
from tests.support import cli, refused


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, values, "%.4f", "\t")


def bold(rng, volumes=80, regions=20):
    return signal.lfilter([1], [1, -0.7], rng.standard_normal((volumes, regions)), axis=0)


def found(folder):
    return [
        member.scan.relative_to(Path(folder).absolute()).as_posix() for member in find_members([folder], StudyOptions())
    ]


@pytest.mark.parametrize(
    ("scan", "matrix", "other"),
    [
        ("sub-{}/timeseries_aal.csv", "sub-{}/fc.csv", "sub-{}/timeseries_ho.csv"),
        (
            "sub-{0}/func/task-rest/sub-{0}_feature-corr_atlas-aal_timeseries.tsv",
            "sub-{0}/func/task-rest/sub-{0}_feature-corr_atlas-aal_desc-correlation_matrix.tsv",
            "sub-{0}/func/task-rest/sub-{0}_feature-corr_atlas-ho_timeseries.tsv",
        ),
        ("Results/aal/ROISignals_S{}.txt", "Results/aal/ROICorrelation_S{}.txt", "Results/ho/ROISignals_S{}.txt"),
    ],
)
def test_tables_in_folders_below_are_found_and_several_atlases_are_listed(rng, scan, matrix, other):
    for k in (1, 2):
        save("study/" + scan.format(k), bold(rng))
        save("study/" + matrix.format(k), np.corrcoef(bold(rng).T))
    assert found("study") == [scan.format(k) for k in (1, 2)]
    for k in (1, 2):
        save("study/" + other.format(k), bold(rng))
    refused("group study -d 2 -o out", says=["several atlases", "aal", "ho"])


@pytest.mark.parametrize("header", ["SUB_ID,age,iq", "A title\nwho,age,iq"])
def test_a_design_among_the_scans_is_passed_over_and_listed(rng, header):
    for k in range(4):
        save(f"study/P00{k}.txt", bold(rng))
    Path("study/people.csv").write_text(header + "".join(f"\nP00{k},{20 + k},99" for k in range(4)))
    assert "not time courses: people.csv" in cli("group study --nodes columns -o out").stderr


def test_a_study_with_a_region_in_each_row_is_not_fitted_in_silence(rng):
    for k in range(5):
        save(f"same/sub-{k}.txt", bold(rng).T)
        save(f"mixed/sub-{k}.txt", bold(rng, 80 + k % 2).T)
    refused("group mixed -d 2 -o out", says="--orientation region-rows")
    assert "--orientation" in cli("group same -d 2 -o out").stderr
    assert "--orientation" in cli("fit same/sub-0.txt -d 2").stderr
    assert {row["n_voxels"] for row in plds.group("mixed", "right", dim=2, orientation="region-rows")} == {20}


def test_no_real_table_looks_transposed_but_those_that_are(data):
    def doubted(pattern):
        return np.mean([open_scan(path).sideways for path in sorted(data.glob(pattern))[::5]])

    assert [doubted(pattern) for pattern in ("abide_study/*.1D", "hcp30/sub*", "kirby21/sub*", "rhyme/*")] == [0] * 4
    assert doubted("cni/sub*/*") > 0.8
    assert len(found(data / "abide_study")) == 436


def test_xcpd_censors_only_motion_and_counts_each_run_once(scene):
    Path("xcpd/sub-01/func").mkdir(parents=True)
    for run in ("_run-1", "_run-2", ""):
        scene.save(f"xcpd/sub-01/func/sub-01_task-rest{run}_space-MNI_desc-denoised_bold.nii")
        flags = "".join(f"{int(t in (4, 9))}\t{t % 2}\n" for t in range(80))
        Path(f"xcpd/sub-01/func/sub-01_task-rest{run}_outliers.tsv").write_text(
            "framewise_displacement\texact_40\n" + flags
        )
    assert [row["n_censored"] for row in plds.batch("xcpd", "out", dim=2)] == [2, 2]


def test_a_group_names_the_tasks_that_it_would_average(rng):
    for name in ("sub-1_task-rest", "sub-1_task-nback", "sub-2_task-rest"):
        save(f"study/{name}.tsv", bold(rng, regions=3))
    assert "(nback, rest)" in cli("group study --nodes columns -o out").stderr
    assert "--task" not in cli("group study --nodes columns --task rest -o rest").stderr


def test_a_repeated_event_counts_once():
    Path("once.tsv").write_text("onset\tduration\n10\t5\n")
    Path("twice.tsv").write_text("onset\tduration\n10\t5\n10.0\t5\n")
    with collect_warnings() as warnings:
        once, twice = (read_inputs(Path(name), 30, 0, 2.0)["events"] for name in ("once.tsv", "twice.tsv"))
    assert (once == twice).all()
    assert "repeat" in warnings[0]


def test_afnis_bare_name_and_a_folded_surface(rng):
    Path("rest+orig.HEAD").touch()
    assert with_extension(Path("rest+orig")) == with_extension(Path("rest+orig.")) == Path("rest+orig.HEAD")
    values = rng.standard_normal((6 * 1707, 4)).astype(np.float32)
    nib.MGHImage(values.reshape(1707, 1, 6, 4, order="F"), np.eye(4)).to_filename("lh.bold.mgz")
    source = open_scan("lh.bold.mgz")
    assert source.space.unit == "vertices"
    assert (np.array([volume.copy() for volume in source.volumes()]) == values.T).all()


def test_a_fit_keeps_its_page_when_the_viewer_is_missing(scene, monkeypatch):
    monkeypatch.setattr("plds_cli.report.gallery.NIIVUE", ("nilearn", "gone.js"))
    assert "still pictures" in cli("fit scan.nii.gz --mask mask.nii.gz -d 2 --report -o out").stderr
    page = Path("out/report.html").read_text()
    assert "<img" in page and 'id="viewer"' not in page
