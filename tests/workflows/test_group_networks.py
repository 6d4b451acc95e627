"""A group's networks: their names and labels, the user's last word, and each person's own maps."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_to_img
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.errors import PldsError
from plds_cli.model.cohort.estimator import Start
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.core.spectrum import pooled_components
from plds_cli.model.networks.personal import Prior, personal_maps
from plds_cli.model.networks.resemblance import cores


def table(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    scans = plds.simulate(folder / "sim", n_subjects=8, n_sessions=1, dim=3, volumes=60)
    plds.group(scans[:7], folder / "group", dim=3, high_pass=0.005, mask=folder / "sim/mask.nii.gz")
    return folder, scans


def test_real_networks_are_named_and_white_matter_is_an_artefact(data):
    mask = data / "rest20/mask.nii.gz"
    plds.group(sorted(data.glob("rest20/sub-*")), "group", mask=mask, dim=20, light=True)
    found, inside = table("group/components.tsv"), nib.load(mask).get_fdata() > 0
    smith = resample_to_img(data / "atlases/smith_rsn10.nii.gz", mask).get_fdata()[inside]
    best = np.corrcoef(smith.T, nib.load("group/maps.nii.gz").get_fdata()[inside].T)[:10, 10:].argmax(axis=1)
    assert found["resembles"][best[[0, 3, 5]]].tolist() == ["visual", "default", "somatomotor"]
    assert (found["label"][best] == "signal").sum() >= 8 and "frontoparietal" in set(found["resembles"])
    assert found["label"][found["white_matter"].idxmax()] == "artefact"
    assert (nib.load("group/cores.nii.gz").get_fdata()[inside] != 0).mean() < 0.15
    plds.make_report("group", atlas=data / "atlases/smith_rsn10.nii.gz", overwrite=True)
    assert 0 < (table("group/atlas.tsv")["label"] == 0).sum() < 20


def test_a_later_fit_gets_personal_maps_and_is_warned_if_it_is_cleaned_otherwise(study):
    folder, scans = study
    assert len(list(folder.glob("group/*.plds/personal_maps.nii.gz"))) == 7
    other = plds.fit(scans[7], nodes=folder / "group", mask=folder / "sim/mask.nii.gz")
    assert "--high-pass" in " ".join(other.info["warnings"])
    same = plds.fit(scans[7], "out", nodes=folder / "group", config=folder / "group")
    assert "differs from the group" not in " ".join(same.info["warnings"])
    mean = plds.load_group(folder / "group").measures.prior.mean
    assert 0 < np.abs(same.personal_maps - mean).sum() < np.abs(same.own_maps - mean).sum()
    assert Path("out/personal_maps.nii.gz").exists()


def test_the_users_labels_reach_the_page_and_the_contrast(study):
    folder, _ = study
    Path("mine.tsv").write_text("name\tlabel\ttitle\nPLDS_01\tartefact\tA vein\n")
    plds.make_report(folder / "group", labels="mine.tsv", overwrite=True)
    assert "A vein" in (folder / "group/report.html").read_text()
    options = {"design": folder / "sim/participants.tsv", "effect": "group", "permutations": 99}
    assert "PLDS_01" not in plds.contrast(folder / "group", "out", exclude="artefacts", **options).nodes
    assert "PLDS_01" not in set(table("out/graph.tsv")["source"])
    with pytest.raises(PldsError, match="no node"):
        plds.contrast(folder / "group", exclude="PLDS_9", **options)


def test_two_groups_are_compared_by_their_matched_networks(study):
    folder, scans = study
    plds.group(scans[5:], "other", dim=3, light=True, mask=folder / "sim/mask.nii.gz")
    plds.compare([folder / "group", "other"], "both")
    assert (table("both/matched.tsv")["correlation"].abs() > 0.8).sum() == 3


def test_a_personal_map_is_the_posterior_mean():
    prior = Prior.of(np.ones((2, 1)), observed=np.full((2, 1), 5.0), error=np.ones((2, 1)))
    assert_allclose(personal_maps(np.array([[6.0], [6]]), np.array([[3.0], [6]]), prior), [[3.5], [5]])


def test_a_core_is_what_reaches_twice_the_root_mean_square(rng):
    C = rng.standard_normal((20000, 1))
    C[0] = 10
    assert (cores(C) != 0).mean() == pytest.approx(0.0455, abs=0.005)


def test_one_scans_huge_artefact_does_not_take_a_shared_networks_place(rng):
    C, scans = rng.standard_normal((300, 2)), []
    for k in range(8):
        Y = rng.standard_normal((80, 2)) @ C.T + rng.standard_normal((80, 300))
        Y += 30 * (k == 0) * np.outer(rng.standard_normal(80), rng.standard_normal(300))
        scans.append(Start.of(Data(Y / Y.std(axis=0), Timeline.of(80)), 2, level=True).maps.copy)
    merged = pooled_components(scans, 14)
    assert np.linalg.svd(np.linalg.qr(C)[0].T @ np.linalg.qr(merged[:, :2])[0])[1].min() > 0.95


@pytest.mark.parametrize("widths", [(4, 4, 4), (2, 5, 3, 5)])
def test_merging_scans_of_a_low_rank_is_the_pca_of_them_all(rng, widths):
    basis = rng.standard_normal((5000, 2))
    scans = [basis @ rng.standard_normal((2, width)) for width in widths]
    merged, (left, singular, _) = (
        pooled_components([scan.copy for scan in scans], 5),
        np.linalg.svd(np.hstack(scans), full_matrices=False),
    )
    assert merged.shape == (5000, 2)
    np.testing.assert_allclose(np.abs(merged[:, :2]), np.abs(left[:, :2] * singular[:2]), atol=1e-9)
