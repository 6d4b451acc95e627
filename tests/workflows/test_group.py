import os
import tracemalloc
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import plds_cli as plds
from plds_cli.model.cohort.estimator import Start, estimate_cohort
from plds_cli.model.cohort.problem import Study
from plds_cli.model.core.lattice import Lattice
from plds_cli.model.core.records import Data, Timeline, no_progress
from plds_cli.model.simulation import System
from plds_cli.options.groups import Estimation
from plds_cli.results.disk_list import DiskList
from tests.inputs.masks.test_masks import LAS
from tests.support import Scene, aligned_graph, cli, dense_posterior, image, matched, refused, rows, save_study
from tests.workflows.test_batch import assert_same_fits, statuses

GROUP = "group study --mask mask.nii.gz"


@pytest.mark.parametrize(("lambda_c", "smoothness"), [(0, 0), (2, 0), (1, 0.5)])
@pytest.mark.parametrize("rotation", ["oblique", "varimax"])
def test_objective_is_the_sum_over_scans_and_falls(rng, rotation, lambda_c, smoothness):
    system = System(0.6 * np.eye(2), rng.standard_normal((6, 2)))
    scans = [Data(system.sample(T, noise, rng)[1], Timeline.of(T)) for T, noise in ((20, 0.5), (30, 2))]
    options = Estimation(rotation=rotation, lambda_a=3, lambda_c=lambda_c, smoothness=smoothness, max_iter=15, tol=0)
    pairs = Lattice(np.array([[0, 1], [1, 2]]), 6, 3.0) if smoothness else None
    found = estimate_cohort(
        Study(lambda f, arguments: map(f, scans, arguments), [0, 1]),
        [partial(Start.of, scan, 2, level=False) for scan in scans],
        options,
        pairs,
        no_progress,
    )
    assert (np.diff(found.trace.objective) < (1e-10 if rotation == "oblique" else 0)).all()  # held maps settle sooner
    C, expected = found.shared.C, lambda_c * np.square(found.shared.C).sum()
    steps = np.diff(C[:3], axis=0)  # the smoothness factor is a zero seen through these, less its normaliser
    for scan, own in zip(scans, found.scans, strict=True):
        A, noise = own.dynamics.A, np.r_[own.R, 1, 1]
        loglik = dense_posterior(
            np.pad(scan.Y, ((0, 0), (0, 2))),
            A,
            np.vstack([C, smoothness**0.5 * steps]),
            noise,
            own.dynamics.pi0,
            scan.timeline,
            Q=own.dynamics.Q,
        )[2]
        expected += 3 * (abs(A[0, 1]) + abs(A[1, 0])) - loglik - len(scan.Y) * np.log(2 * np.pi)
    assert found.trace.objective[-1] == pytest.approx(expected)


def test_shared_maps_beat_single_fits_and_a_planted_difference_is_found(rng):
    C, paths = Scene().system.C, [f"{i:02d}.npy" for i in range(12)]
    for i, path in enumerate(paths):
        np.save(path, System(0.5 * np.eye(3) + 0.4 * (i < 6) * np.eye(3, k=-2), C).sample(150, 2, rng)[1])
    plds.group(paths, "out", dim=3)
    fits = [plds.load_fit(f"out/{path[:2]}.plds") for path in paths]
    assert matched(C, fits[0].C)[2] > 0.03 + max(matched(C, plds.fit(path, dim=3).C)[2] for path in paths)
    graphs = np.array([aligned_graph(C, fit) for fit in fits])
    difference = graphs[:6].mean(axis=0) - graphs[6:].mean(axis=0)
    assert np.unravel_index(difference.argmax(), (3, 3)) == (2, 0)
    assert stats.ttest_ind(graphs[:6, 2, 0], graphs[6:, 2, 0]).pvalue < 0.05 / 9


def test_outputs_are_in_one_frame_and_every_command_takes_them():
    scans = save_study("study")
    flipped = nib.load(scans[2]).get_fdata()
    flipped[3, 3, 3] = 0
    image(flipped).as_reoriented(LAS).to_filename(scans[2])
    cli(f"{GROUP} -o out --holdout 10")
    fits = [plds.load_fit(path) for path in sorted(Path("out").glob("*.plds"))]
    assert len(fits[0].C) == Scene().mask.sum() - 1
    assert_allclose(nib.load("out/maps.nii.gz").get_fdata().reshape(-1, 3)[fits[2].index], fits[2].C, atol=1e-6)
    assert min(fit.info["variance_explained"] for fit in fits) > 0.3
    edges = {(row["scan"], row["source"], row["target"]): float(row["weight"]) for row in rows("out/edges.tsv")}
    assert_allclose(
        [[edges["sub-03_ses-2", f"PLDS_0{j}", f"PLDS_0{i}"] for j in range(3)] for i in range(3)], fits[5].A
    )
    assert_allclose(
        np.loadtxt("out/mean_connectivity.tsv", skiprows=1, usecols=(1, 2, 3)), np.mean([f.A for f in fits], axis=0)
    )
    assert len(rows("out/icc.tsv")) == 9
    found, graphs = plds.compare(fits), np.array([np.ravel([fit.A, fit.Q - np.eye(3)]) for fit in fits])
    assert found.metric == "dynamics"
    assert_allclose(found.distances["connectivity"], 1 - np.corrcoef(np.nan_to_num(stats.zscore(graphs))), atol=1e-9)
    assert plds.predict(fits[2], scan=scans[2]).scores.volumes[0] == 10
    assert plds.make_report("out/sub-01_ses-1.plds").exists()
    assert len(plds.states(fits[:2], model="slds", chains=1).labels) == 220
    assert not [name for name in os.listdir("out") if name.startswith((".", "scratch"))]


def test_processes_give_the_same_fits_and_bad_scans_are_left_out(scene):
    save_study("study", 2)
    cli(f"{GROUP} -o serial --smoothness auto")
    Path("study/broken.nii.gz").touch()
    scene.save("study/short.nii", scene.values[..., :4])
    cli(f"{GROUP} -o out --jobs 2 --smoothness auto", status=1)
    assert [name for name, status in statuses().items() if status == "failed"] == ["broken", "short"]
    assert_same_fits("out", "serial", 4)
    scene.save("odd.nii", scene.values[1:])
    assert [
        row["name"]
        for row in plds.group(["odd.nii", "study/sub-01_ses-1.nii.gz", "scan.nii.gz"], "most", dim=2)
        if row["reason"]
    ] == ["odd"]
    refused("group scan.nii.gz study/broken.nii.gz -d 2 -o other", says="at least two")


def test_kirby21_scans_are_identified_from_their_graphs_alone(data):
    """The count at any one d moves by two of 20 with the least change in the maps, so this takes the mean of five."""
    rates = []
    for d in (14, 18, 20, 22, 26):
        plds.group(data / "kirby21", f"d{d}", dim=d)
        found = plds.compare(sorted(Path(f"d{d}").glob("*.plds")), metric="connectivity", permutations=9)
        rates.append(found.identification["connectivity"].rate)
    assert np.mean(rates) >= 0.8


def test_a_disk_list_gives_back_its_items_in_order_and_holds_none_in_memory(rng):
    items, disk_list = rng.standard_normal((40, 50_000)), DiskList()
    tracemalloc.start()
    for k, item in enumerate(items):
        disk_list.append(item.copy())
        assert len(disk_list) == k + 1
        assert np.array_equal(next(iter(disk_list)), items[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < items.nbytes / 4
    assert np.array_equal(list(zip(disk_list, disk_list, strict=True)), np.stack([items, items], axis=1))
