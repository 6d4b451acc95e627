"""Tables as AFNI, FSL, SPM, HCP, MATLAB and pandas write them. Each must give the fit of the clean table."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import plds_cli as plds
from plds_cli.errors import PldsError
from tests.support import Scene, cli, refused, rows

Y = Scene(volumes=60).series[:, ::31][:, :9] + np.random.default_rng(0).normal(size=(60, 9)).round(3)
NAMES = [f"area{k}" for k in range(9)]
FRAME = pd.DataFrame(Y, columns=NAMES)


def fit(scan, **options):
    return plds.fit(scan, **{"dim": 2, "outliers": "none"} | options)


def censored(found):
    return np.flatnonzero(~found.timeline.observed).tolist()


def said(found):
    return " ".join(found.info["warnings"])


def write_roi_stats(path):
    lines = ["File\tSub-brick\t" + "\t".join(f"Mean_{k + 1}  " for k in range(9))]
    lines += [f"errts+tlrc\t{t}[?]\t" + "\t".join(map(str, row)) for t, row in enumerate(Y)]
    Path(path).write_text("\n".join(lines) + "\n")


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["signals"] = Y.T
        file["signals"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_thousands(path):
    cells = ((f"{x:,.3f}".replace(",", "\u00a0").replace(".", ",") for x in row) for row in Y)
    Path(path).write_text("\n".join(map(";".join, [NAMES, *cells])), "utf-8")


WRITERS = {
    "a.netts": lambda path: np.savetxt(path, Y.T, delimiter="\t"),
    "stats.1D": write_roi_stats,
    "a.mat": lambda path: savemat(path, {"ROISignals": Y, "tr": 2.0}),
    "v73.mat": write_v73,
    "a.dat": lambda path: np.savetxt(path, Y),
    "melodic_mix": lambda path: np.savetxt(path, Y, delimiter="  "),
    "thousands.csv": write_thousands,
    "break.csv": lambda path: FRAME.rename(columns={"area1": "area\n1"}).to_csv(path),
    "conditions.csv": lambda path: FRAME.assign(condition=["rest", "task"] * 30).to_csv(path, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_same_fit_as_the_clean_table(name):
    WRITERS[name](name)
    found = fit(name)
    np.testing.assert_allclose(found.C, fit(Y).C, atol=1e-3)
    assert ("condition" in said(found)) == (name == "conditions.csv")
    if name.endswith(".csv"):
        assert found.space.names[2] == "area2"


def test_orientation_can_be_stated():
    np.savetxt("turned.txt", Y.T)
    np.testing.assert_allclose(fit("turned.txt", orientation="region-rows").C, fit(Y).C, atol=1e-4)


def test_several_matrices_are_listed():
    savemat("two.mat", {"first": Y, "second": Y})
    refused("fit two.mat -d 2", says=["first (60 × 9)", "second"])


@pytest.mark.parametrize("separator", ["\t", ","])
def test_rows_of_separators_are_missing_volumes(separator):
    gaps = FRAME.copy()
    gaps.loc[[10, 11, 40]] = np.nan
    Path("gaps.txt").write_text(gaps.to_csv(sep=separator, index=False) + separator * 8 + "\n\n")
    found = fit("gaps.txt")
    assert (len(found.states), censored(found)) == (60, [10, 11, 40])
    assert "12" in said(found)


def test_pandas_header_is_not_a_censor_flag():
    pd.Series(np.isin(range(60), [7, 8, 33]).astype(int)).to_csv("flags.csv", index=False)
    assert censored(fit(Y, censor="flags.csv")) == [7, 8, 33]


def motion():
    """Shifts in mm and rotations in degrees, with one step of each kind that is over 0.5 mm."""
    steps = np.random.default_rng(1).normal(0, 0.02, (60, 6))
    steps[20, 0], steps[41, 4] = 0.9, 1.0
    return np.hsplit(steps.cumsum(axis=0), 2)


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("dfile_rall.1D", lambda mm, deg: [deg, mm]),
        ("Movement_Regressors.txt", lambda mm, deg: [mm, deg, np.gradient(mm, axis=0), np.gradient(deg, axis=0)]),
        ("rp_scan.txt", lambda mm, deg: [mm, np.radians(deg)]),
        ("mc.par", lambda mm, deg: [np.radians(deg), mm]),
    ],
)
def test_each_package_s_motion_file(name, layout):
    np.savetxt(name, np.hstack(layout(*motion())))
    assert censored(fit(Y, confounds=name, fd_threshold=0.5)) == [20, 41]


def test_degrees_under_fsl_s_name_are_questioned():
    np.savetxt("renamed.par", np.hstack(motion()[::-1]))
    np.save("a.npy", Y)
    assert "--motion-layout" in cli("fit a.npy -d 2 --confounds renamed.par --fd-threshold 3").stderr
    assert censored(fit(Y, confounds="renamed.par", fd_threshold=0.5, motion_layout="afni")) == [20, 41]


def test_a_correlation_matrix_is_not_a_scan():
    Path("dpabi").mkdir()
    for k in (1, 2):
        np.savetxt(f"dpabi/ROISignals_0{k}.txt", Y[::k])
        np.savetxt(f"dpabi/ROICorrelation_0{k}.txt", np.corrcoef(Y))
    refused("fit dpabi/ROICorrelation_01.txt -d 2", says="correlation")
    assert "ROICorrelation_01" in cli("batch dpabi -o out -d 2").stderr
    assert [row["status"] for row in rows("out/summary.tsv")] == ["done", "done"]


def test_label_numbers_are_matched_between_runs():
    labelled = FRAME.set_axis(range(101, 110), axis=1)
    labelled.to_csv("a.csv", index=False)
    labelled.iloc[:, ::-1].to_csv("b.csv", index=False)
    found = fit(["a.csv", "b.csv"])
    assert found.space.names[0] == "101"
    np.testing.assert_allclose(found.C, fit(["a.csv", "a.csv"]).C, atol=1e-4)


@pytest.mark.parametrize(("code", "word"), [("cp1251", "Миндалина"), ("cp1250", "Kůra čelní"), ("shift_jis", "海馬")])
def test_code_pages_give_the_names_or_a_warning(code, word):
    FRAME.set_axis([f"{word} {k}" for k in range(9)], axis=1).to_csv("a.csv", index=False, encoding=code)
    found = fit("a.csv")
    assert found.space.names[0] == f"{word} 0" or "guess" in said(found)
    np.testing.assert_allclose(found.C, fit(Y).C, atol=1e-4)


def test_a_data_frame_keeps_its_names():
    found = fit(FRAME)
    assert list(found.maps_img().index) == NAMES
    np.testing.assert_allclose(found.maps_img(), fit(Y).C, atol=1e-4)


def test_one_endless_line_is_refused():
    Path("wide.csv").write_text("1," * 600_000)
    refused("fit wide.csv -d 2", says="500,000")


def events(text, **sidecar):
    Path("events.tsv").write_text(text)
    Path("scan.json").write_text(json.dumps({"RepetitionTime": 2} | sidecar))
    return fit("scan.nii.gz", mask="mask.nii.gz", inputs="events.tsv")


@pytest.mark.usefixtures("scene")
class TestEvents:
    def test_only_n_a_is_missing_and_only_a_tab_separates(self):
        found = events(
            'onset\tduration\ttrial_type\tnote\n4\t6\tnone\t"a\n40\t6\tnull\tb\n80\t6\tleft hand\tc\nn/a\t6\tnull\td\n'
        )
        assert sorted(found.info["input_mean"]) == ["left hand", "none", "null"]

    def test_late_events(self):
        assert "1 of" in said(events("onset\tduration\n4\t6\n40\t6\n900\t6\n"))
        with pytest.raises(PldsError, match="seconds"):
            events("onset\tduration\n4\t6\n4000\t6\n9000\t6\n")

    def test_start_time_moves_the_sampling(self):
        later = events("onset\tduration\n11\t6\n51\t6\n", StartTime=1.0).timeline.inputs
        np.testing.assert_allclose(later, events("onset\tduration\n10\t6\n50\t6\n").timeline.inputs, atol=0.01)

    def test_fsl_s_three_columns(self):
        Path("task_ev.txt").write_text("10 6 1\n50 6 1\n")
        found = fit("scan.nii.gz", mask="mask.nii.gz", inputs="task_ev.txt")
        np.testing.assert_allclose(found.timeline.inputs, events("onset\tduration\n10\t6\n50\t6\n").timeline.inputs)


def fmriprep_table(rng, **more):
    columns = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + ["white_matter", "csf"]
    table = pd.DataFrame(rng.normal(0, 1e-3, (60, 8)), columns=columns).assign(**more)
    table.to_csv("sub-1_desc-confounds_timeseries.tsv", sep="\t", index=False)
    return "sub-1_desc-confounds_timeseries.tsv"


def test_compcor_goes_by_the_mask_in_the_json(rng):
    parts = {f"a_comp_cor_{k:02d}": rng.normal(size=60) for k in range(14)}
    table = fmriprep_table(rng, **parts)
    about = {name: {"Mask": "CSF" if k < 7 else "combined", "Retained": True} for k, name in enumerate(parts)}
    Path(table).with_suffix(".json").write_text(json.dumps(about))
    assert fit(Y, confounds=table, confound_strategy="compcor").info["confound_columns"][0] == list(parts)[7:13]


def test_non_steady_volumes_are_censored(rng):
    table = fmriprep_table(rng, **{f"non_steady_state_outlier0{k}": np.eye(60)[k] for k in (0, 1)})
    assert censored(fit(Y, confounds=table)) == [0, 1]
