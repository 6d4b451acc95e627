from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plds_cli.inputs.dataset import load_dataset
from plds_cli.inputs.regressors.confounds import MOTION, TISSUES, read_confounds, regressors
from plds_cli.options.groups import Cleaning, Voxels
from tests.inputs.scans.test_scans import assert_same, fit
from tests.support import refused

COLUMNS = [*MOTION, *TISSUES, "global_signal", "trans_x_derivative1", "a_comp_cor_00", "framewise_displacement"]
FMRIPREP = "sub-01_task-rest_desc-confounds_timeseries.tsv"


def cleaned(scan="scan.nii.gz", **options):
    return load_dataset([scan], Voxels(mask="mask.nii.gz"), Cleaning(**options))


def save_confounds(path, values, gaps=((0, 9), (0, 11))):
    cells = values.astype(str)
    for gap in gaps:
        cells[gap] = "n/a"
    np.savetxt(path, cells, "%s", "\t", header="\t".join(COLUMNS), comments="")


@pytest.fixture
def confounds(rng):
    values = rng.random((80, len(COLUMNS)))
    save_confounds(FMRIPREP, values)
    return values


@pytest.mark.parametrize(("detrend", "high_pass"), [(True, None), (False, None), (False, 0.02)])
def test_cleaning_agrees_with_nilearn(scene, confounds, detrend, high_pass):
    from nilearn.signal import clean

    settings = {
        "filter": (high_pass and "cosine") or False,
        "high_pass": high_pass,
        "t_r": 2.0,
        "standardize": "zscore_sample",
    }
    expected = clean(scene.series, detrend=detrend, confounds=confounds[:, :8], **settings)
    assert_allclose(cleaned(confounds=FMRIPREP, detrend=detrend, high_pass=high_pass).data.Y, expected, atol=1e-7)


def test_without_options_only_the_mean_goes(scene):
    assert_allclose(
        cleaned(detrend=False, standardize=False).data.Y, scene.series - scene.series.mean(axis=0), atol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, MOTION + TISSUES),
        ({"confound_strategy": "motion,global"}, [*MOTION, "global_signal"]),
        ({"confound_columns": "trans_x*,csf"}, ["trans_x", "trans_x_derivative1", "csf"]),
    ],
)
def test_a_whole_fmriprep_table_is_never_used(scene, confounds, options, names):
    (run,) = cleaned(confounds=FMRIPREP, **options).runs
    confounds[0, 9] = confounds[1, 9]
    assert run.confound_names == names
    assert_allclose(run.confounds, confounds[:, [COLUMNS.index(name) for name in names]])


def test_auto_finds_the_scans_own_table(scene, confounds):
    save_confounds(FMRIPREP.replace("rest", "other"), confounds[::-1])
    scan = scene.save("sub-01_task-rest_space-MNI152NLin6Asym_res-2_desc-preproc_bold.nii.gz")
    assert_same(fit(scan, confounds="auto"), fit(confounds=FMRIPREP))
    refused("fit scan.nii.gz --confounds auto", says="found no fMRIPrep table")


def test_other_gaps_and_unknown_columns_are_errors(scene, confounds):
    refused(f"fit scan.nii.gz --confounds {FMRIPREP} --confound-columns cfs", says=["no column cfs", "csf"])
    save_confounds(FMRIPREP, confounds, [(4, 1)])
    refused(f"fit scan.nii.gz --confounds {FMRIPREP}", says="row 5, column trans_y")


def test_rows_must_match_the_volumes_before_or_after_dropping(scene, confounds):
    np.savetxt("all.txt", confounds[:, :4])
    np.savetxt("short.txt", confounds[5:, :4])
    refused("fit scan.nii.gz --confounds short.txt", says=["75 rows", "80 volumes"])
    expected = fit(scene.save("cut.nii", scene.values[..., 5:]), confounds="short.txt")
    for name in ("all.txt", "short.txt"):
        assert_same(fit(confounds=name, drop_first=5), expected)


def test_collinear_and_constant_confounds_change_nothing(scene, confounds):
    np.savetxt("plain.txt", confounds[:, :2])
    np.savetxt(
        "more.txt", np.column_stack([confounds[:, :2], confounds[:, :2] @ [2, 3], np.full(80, 0.1), np.zeros(80)])
    )
    assert_same(fit(confounds="more.txt"), fit(confounds="plain.txt"))


def test_a_philips_header_is_not_motion(scene):
    Path("KKI2009-01-fMRI.par").write_text("# === DATA DESCRIPTION FILE ======\n#\n.    Patient name : x\n")
    refused("fit scan.nii.gz --confounds KKI2009-01-fMRI.par", says="Philips scanner header")


@pytest.mark.parametrize(("name", "rotation", "translation"), [("m.par", 0, 3), ("rp_m.txt", 3, 0)])
def test_displacement_knows_which_columns_are_rotations(scene, name, rotation, translation):
    motion = np.zeros((80, 6))
    motion[20:, rotation], motion[40:, translation], motion[60:, translation + 1] = 0.02, 0.3, 0.6
    np.savetxt(name, motion)
    assert np.flatnonzero(~cleaned(confounds=name, fd_threshold=0.5).data.timeline.observed).tolist() == [20, 60]
    np.savetxt("unknown.txt", motion)
    refused("fit scan.nii.gz --confounds unknown.txt --fd-threshold 0.5", says="which columns are rotations")


def test_censored_volumes_keep_their_place_and_have_no_say(scene):
    gone = [0, 30, 31, 79]
    flags = np.isin(np.arange(80), gone)
    for name, values in (("indices.txt", gone), ("flags.txt", flags), ("afni.1D", ~flags)):
        np.savetxt(name, values, "%d")
    expected = fit(censor="indices.txt")
    assert np.flatnonzero(~expected.timeline.observed).tolist() == gone
    scene.values[..., gone] = 1e9
    assert_same(fit(scene.save("spiked.nii"), censor="flags.txt"), expected)
    assert_same(fit(censor="afni.1D", censor_marks="keep"), expected)
    refused("fit scan.nii.gz --censor afni.1D", says="--censor-marks")


@pytest.mark.parametrize(
    ("values", "says"), [(np.ones(80), "All volumes"), ([3, 80], "lists 80"), ([0, 1, 0], "3 rows")]
)
def test_impossible_censoring_is_an_error(scene, values, says):
    np.savetxt("censor.txt", values, "%d")
    refused("fit scan.nii.gz --censor censor.txt", says=says)


def test_a_censor_list_has_one_column_of_volumes(scene):
    for content in ("volume\tfd\n12\t1\n40\t2\n", "onset\tduration\n12\t5\n40\t3\n"):
        Path("c.tsv").write_text(content)
        refused("fit scan.nii.gz --censor c.tsv", says="one column of indices")
    Path("pandas.csv").write_text(",0\n0,12\n1,40\n")
    np.save("c.npy", [12, 40])
    for name in ("pandas.csv", "c.npy"):
        assert np.flatnonzero(~cleaned(censor=name).data.timeline.observed).tolist() == [12, 40]


def test_real_fmriprep_tables(data):
    import pandas

    for path in data.glob("fmriprep/*desc-confounds*.tsv"):
        names, values = regressors(
            read_confounds(str(path), path, 30, 0), Cleaning(confound_strategy="motion24,wm-csf")
        )
        assert len(names) == 26
        assert_allclose(values, pandas.read_csv(path, sep="\t")[names].bfill())
