"""Small, seeded versions of the nulls in `scripts/evaluation/calibration.py`."""

import numpy as np
import pytest
from scipy import signal

from plds_cli.model.graph.records import edge_indices
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import SubjectMeans
from scripts.evaluation.calibration import GRAPH_NULLS, abide, contrast_alarms, false_claims, fast_and_slow
from scripts.evaluation.studies import cleaned


def pooled(scans):
    estimates = PooledEstimates(list(map(str, range(len(scans)))))
    connectomes_of(scans, pooled=estimates)
    return estimates


@pytest.mark.parametrize("null", ["Fast and slow nodes", "The same, high-passed"])
def test_400_scans_in_which_no_node_drives_another_have_no_lagged_edge(rng, null):
    graph = pooled([GRAPH_NULLS[null][0](rng) for _ in range(400)]).graph(0.05)
    z = graph.lagged.z[edge_indices(6, False)]
    assert not (graph.lagged.q <= 0.05).any()
    assert np.square(z).mean() < 1.6  # at 1.4, twice the nominal share of tests would pass


def test_one_scan_keeps_its_error_rate(rng):
    assert np.mean([false_claims("Fast and slow nodes", 1, rng)["lagged_edges"] for _ in range(400)]) < 0.075


def test_a_few_short_filtered_scans_cost_a_group_none_of_its_edges(rng):
    def scan(volumes, top):
        series = fast_and_slow(rng, 200, 20)
        series[1:, 1::2] += 0.15 * series[:-1, ::2]
        return cleaned(signal.sosfiltfilt(signal.butter(8, top, output="sos"), series, axis=0)[:volumes])

    usual, short = [scan(200, 0.8) for _ in range(40)], [scan(45, 0.3) for _ in range(3)]
    without, among = (
        (pooled(scans).graph(0.05).lagged.q[1::2, ::2].diagonal() <= 0.05).sum() for scans in (usual, usual + short)
    )
    assert among >= without >= 5


def test_a_weighted_means_error_is_that_of_theory(rng):
    weights, subjects = rng.uniform(0.2, 2, 30), list(map(str, range(30)))
    means = SubjectMeans(subjects, dict(zip(subjects, weights, strict=True)))
    for subject, weight in zip(subjects, weights, strict=True):
        means.add(subject, rng.standard_normal(20_000) / np.sqrt(weight))
    assert np.square(means.error).mean() == pytest.approx(1 / weights.sum(), rel=0.03)
    assert np.mean(np.abs(means.z) > 1.96) == pytest.approx(0.05, abs=0.01)


def test_three_people_of_whom_one_is_quiet_are_still_tested(rng):
    scans = [cleaned(fast_and_slow(rng, volumes, 20)) for volumes in (3000, 60, 60)]
    assert np.isfinite(pooled(scans).graph(0.05).lagged.z[edge_indices(20, False)]).all()


def test_scan_length_alone_raises_no_alarm_in_240_real_people(data, rng):
    raised = next(contrast_alarms([scan[:, ::8] for scan in abide()], "length", {240: 300}, rng))
    assert (np.mean(raised, axis=0) < 0.08).all()
