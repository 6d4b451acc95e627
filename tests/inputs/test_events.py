"""Events in every usual form give the regressors of the plain BIDS file, and reach the right run."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import plds_cli as plds
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.regressors.conventions import Reading
from plds_cli.inputs.regressors.events import read_inputs
from plds_cli.inputs.regressors.pairing import paired_files
from plds_cli.inputs.scans.series import open_scan
from plds_cli.inputs.scans.timing import start_time, volume_times
from plds_cli.log import collect_warnings

HEAD = "onset duration trial_type"
PLAIN = f"{HEAD}|10 2 faces|50 2 faces|30 2 houses|70 2 houses"


def written(name, text=""):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text.replace(" ", "\t").replace("|", "\n"))
    return Path(name)


def read(*paths, **reading):
    with collect_warnings() as warnings:
        return read_inputs(paths, 50, 0, 2.0, reading=Reading(**reading)), " ".join(warnings)


def assert_same(found, text):
    expected = read(written("expected.tsv", text))[0]
    assert list(found) == list(expected)
    assert_allclose(list(found.values()), list(expected.values()))


@pytest.mark.parametrize(
    ("given", "expected", "said"),
    [
        (f"{HEAD} modulation|10 2 a 0.1|30 2 a n/a|50 2 b n/a", f"{HEAD} modulation|10 2 a 0.1|50 2 b 1", "left out 1"),
        (PLAIN.replace("2 houses", "n/a houses"), PLAIN, "read as 2 s"),
        (f"{HEAD}|10 n/a a", f"{HEAD}|10 0 a", "impulses"),
        (f"{HEAD}|10 2 1.0|30 2 2.0|50 2 n/a", f"{HEAD}|10 2 1|30 2 2", "no trial_type"),
        (PLAIN.replace("trial_type", "stim"), "onset duration|10 2|50 2|30 2|70 2", "--condition-column stim"),
    ],
)
def test_gaps_in_bids_events_are_read_sensibly_and_told_of(given, expected, said):
    found, warnings = read(written("events.tsv", given))
    assert_same(found, expected)
    assert said in warnings


def test_another_column_can_hold_the_condition():
    path = written("events.tsv", PLAIN.replace("trial_type", "Stim"))
    assert_same(read(path, column="Stim")[0], PLAIN)
    with pytest.raises(PldsError, match="one of: stim"):
        read(path, column="kind")


def test_durations_in_milliseconds_are_refused():
    with pytest.raises(PldsError, match=r"durations of faces.*milliseconds"):
        read(written("events.tsv", PLAIN.replace(" 2 ", " 500 ")))


def test_fsl_afni_and_spm_files_give_the_same_conditions():
    assert_same(read(written("run1_faces.txt", "10 2 1|50 2 1"), written("run1_houses.txt", "30 2 1|70 2 1"))[0], PLAIN)
    afni = written("faces.1D", "*|10:2 50*1:2"), written("houses.1D", "5:2 *|30:2 70:2")
    assert_same(read(*afni, scans=[Path("a.nii"), Path("b.nii")], run=1)[0], PLAIN)
    assert_same(read(*afni, scans=[Path("sub-1_run-02_bold.nii")])[0], PLAIN)
    with pytest.raises(PldsError, match="for 2 runs"):
        read(*afni)
    cells = {"names": ["faces", "houses"], "onsets": [[10, 50], [30, 70]], "durations": [2, [2, 2]]}
    savemat("spm.mat", {key: np.fromiter(map(np.array, values), object) for key, values in cells.items()})
    assert_same(read(Path("spm.mat"))[0], PLAIN)


def test_three_rising_numbers_could_be_either():
    (afni, said), (fsl, also) = (read(written(name, "10 30 50")) for name in ("go.1D", "go.txt"))
    assert_same(afni, f"{HEAD}|10 0 go|30 0 go|50 0 go")
    assert_same(fsl, "onset duration modulation|10 30 50")
    assert "could be" in said and "could be" in also


@pytest.mark.parametrize("text", [HEAD, "", "0 0 0", "* *"])
def test_a_run_may_have_no_events(rng, text):
    files = [written("first.tsv", PLAIN), written("second.txt", text)]
    fit = plds.fit(list(rng.standard_normal((2, 50, 3))), nodes="columns", tr=2, inputs=files)
    assert list(fit.info["input_mean"]) == ["faces", "houses"] and not fit.timeline.inputs[50:].any()
    assert "has no events" in " ".join(fit.info["warnings"])


def test_files_are_paired_by_name_whatever_their_order():
    scans = [Path(f"sub-01_task-a_run-{k}_bold.nii") for k in (1, 10, 2)]
    files = [str(written(f"sub-01_task-a_run-{k:02}_events.tsv", PLAIN)) for k in (1, 2, 10)]
    assert [str(own[0]) for own in paired_files(files, scans)] == [files[0], files[2], files[1]]
    with collect_warnings() as warnings:
        paired_files(files[1:2], scans[:1])
    assert "named for run-2" in warnings[0]
    each = [str(written(f"run{k}_{name}.txt", "1 2 1")) for name in ("faces", "houses") for k in (1, 2)]
    assert list(map(str, paired_files(each, [Path("run1.tsv"), Path("run2.tsv")])[1])) == each[1::2]
    with pytest.raises(UsageError, match="once for each"):
        paired_files(each, [Path("a.tsv"), Path("b.tsv")])


def test_events_are_found_in_the_raw_data_set_and_inherited():
    own, shared = written("raw/sub-01/func/sub-01_task-a_events.tsv"), written("raw/task-a_events.tsv")
    written("raw/sub-02/func/sub-02_task-b_events.tsv")
    scans = [written(f"raw/derivatives/prep/sub-0{k}/func/sub-0{k}_task-a_space-X_bold.nii") for k in (1, 2)]
    for given in ("auto", "raw"):
        assert [files[0].resolve() for files in paired_files([given], scans)] == [own.resolve(), shared.resolve()]
    with pytest.raises(PldsError, match=r"No \*_events.tsv"):
        paired_files(["auto"], [written("raw/sub-01/func/sub-01_task-c_bold.nii")])


def test_the_nearest_start_time_wins_and_the_headers_comes_last():
    image = nib.Nifti1Image(np.zeros((2, 2, 2, 8), np.float32), np.diag([2.0, 2, 2, 1]))
    image.header["toffset"], image.header["pixdim"][4] = 0.7, 2
    image.to_filename(scan := written("sub-01/func/sub-01_task-a_bold.nii"))
    written("dataset_description.json", "{}")
    assert start_time(open_scan(scan)) == pytest.approx(0.7)
    for sidecar, start in ((Path("task-a_bold.json"), 1), (scan.with_suffix(".json"), 0)):
        sidecar.write_text(json.dumps({"StartTime": start}))
        assert start_time(open_scan(scan)) == start


def test_uneven_volumes_sample_the_response_at_their_own_times():
    kept = np.arange(75) % 3 < 2
    np.savetxt("scan.tsv", np.eye(50, 3))
    Path("scan.json").write_text(json.dumps({"VolumeTiming": (2.0 * np.flatnonzero(kept)).tolist()}))
    with collect_warnings() as warnings:
        times = volume_times(open_scan("scan.tsv"))
    even = read_inputs(path := written("events.tsv", PLAIN), 75, 0, 2.0)
    assert_allclose(read(path, times=times)[0]["faces"], even["faces"][kept], atol=0.02)
    assert "lagged edges" in warnings[0]


def test_a_forecast_takes_a_file_for_each_condition(rng):
    files = [written("faces.txt", "10 2 1|50 2 1|102 2 1"), written("houses.txt", "30 2 1|70 2 1")]
    plain = written("events.tsv", f"{PLAIN}|102 2 faces")
    fit = plds.fit(list(rng.standard_normal((2, 50, 3))), nodes="columns", tr=2, inputs=[plain, plain])
    assert_allclose(plds.predict(fit, inputs=files).mean, plds.predict(fit, inputs=plain).mean)


def test_held_out_volumes_are_scored_with_their_own_runs_events(rng):
    scans, files = ["run1.tsv", "run2.tsv"], [written("run1_events.tsv", PLAIN), Path("run2_events.tsv")]
    written(files[1], f"{HEAD}|20 2 faces|84 2 faces|44 2 houses|60 2 houses")
    for scan in scans:
        np.savetxt(scan, rng.standard_normal((50, 3)))
    fits = (plds.fit(scans, nodes="columns", tr=2, holdout=10, inputs=given) for given in (files, files[::-1], "."))
    expected, *others = (plds.predict(fit, scan="run2.tsv", steps=1).mean for fit in fits)
    assert_allclose(others, [expected] * 2)
