import numpy as np
import pytest
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.inputs.cleaning.course import SPIKE, check_course
from tests.support import cli, rows


def spikes(series, seen):
    found = [finding.volumes for finding in check_course(series, seen) if finding.kind == SPIKE]
    return np.isin(range(len(series)), found)


@pytest.mark.parametrize("volumes", [[0], [79], [1], [20, 21], [30, 32], [5, 40, 41, 42, 78]])
def test_spikes_are_found_alone_in_a_row_and_at_the_ends(scene, rng, volumes):
    series = scene.series
    series[volumes] += 80 * rng.standard_normal((len(volumes), series.shape[1]))
    assert np.flatnonzero(spikes(series, np.ones(80, bool))).tolist() == volumes


@pytest.mark.parametrize("columns", [2, 5, 300])
def test_clean_data_and_strong_blocks_lose_nothing(rng, columns):
    series, seen = rng.standard_normal((2000, columns)), np.ones(2000, bool)
    assert not spikes(series, seen).any()
    assert not spikes(series + 30 * (np.arange(2000) // 10 % 2)[:, None], seen).any()


def test_a_spike_is_listed_and_censored_as_a_file_would_have_it(scene, rng):
    scene.values[..., 17] += 100 * rng.standard_normal(scene.mask.shape)
    np.savetxt("censor.txt", [17], "%d")
    options = {"mask": "mask.nii.gz", "dim": 3, "drop_first": 2, "holdout": 10}
    found = plds.fit(scene.save("b.nii"), **options)
    listed = plds.fit("b.nii", censor="censor.txt", **options)
    assert "1 volume(s) that are spikes (17)" in found.info["warnings"][0]
    assert_allclose(found.C, listed.C)
    assert_allclose(*(plds.predict(fit, scan="b.nii").mean for fit in (found, listed)))
    assert plds.fit("b.nii", outliers="none", **options).info["n_censored"] == 0


def test_the_spikes_of_a_realistic_simulation_are_the_ones_censored(scene):
    cli("simulate -o out --realistic --hrf --n-subjects 1 --n-sessions 1 -d 3 --mask mask.nii.gz")
    name = "sub-01_ses-1_task-rest_bold"
    fit, planted = plds.fit(f"out/{name}.nii.gz", dim=3), rows(f"out/truth/{name}_spikes.tsv")
    assert np.flatnonzero(~fit.timeline.observed).tolist() == [int(row["volume"]) for row in planted]
    assert len(planted) == 6
    states = np.loadtxt(f"out/truth/{name}_timecourses.tsv", skiprows=1)
    assert min(np.corrcoef(state[1:], state[:-1])[0, 1] for state in states.T) > 0.8


@pytest.mark.parametrize("name", ["localizer", "wholebrain/rest", "wholebrain/localizer", "wholebrain/feedback"])
def test_real_scans_with_little_motion_lose_next_to_nothing(data, name):
    scan, mask = (next((data / name).glob(f"*{kind}*")) for kind in ("bold", "mask"))
    assert plds.fit(scan, mask=mask, dim=2).info["n_censored"] <= 2
