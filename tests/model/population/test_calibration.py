"""Small, seeded versions of the nulls in `scripts/evaluation/calibration.py`."""

import numpy as np
import pytest
from scipy import signal

from plds_cli.model.graph.records import edge_indices
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import SubjectMeans
from scripts.evaluation.calibration import abide, claims, contrast_alarms, fast_and_slow, hcp
from scripts.evaluation.cleaning import CLEANINGS, one_group, one_scan, survivors
from scripts.evaluation.studies import cleaned


def pooled(scans):
    estimates = PooledEstimates(list(map(str, range(len(scans)))))
    connectomes_of(scans, pooled=estimates)
    return estimates


@pytest.mark.parametrize("cleaning", list(CLEANINGS)[:3])
def test_300_scans_with_no_lagged_edge_have_none_and_a_weak_one_is_found_under_the_same_cleaning(rng, cleaning):
    groups = [one_group(cleaning, 0, 300, rng) for _ in range(3)]  # as false edges come in clusters
    _, false, z_squared, of_weights, _, by_peer = np.mean(groups, axis=0)
    assert false <= 3 and by_peer > 5
    assert 0.5 < z_squared <= of_weights < 1.6
    assert one_group(cleaning, 0.1, 30, rng)[0] >= 5 / 6


def test_what_is_left_of_the_bias_makes_no_edge_in_2000_high_passed_scans_but_a_faint_edge_is_found(rng):
    recall, false, *_, by_peer = one_group("`--high-pass 0.01`", 0.02, 2000, rng)
    assert recall >= 0.5 and false <= 3 and by_peer > 50


@pytest.mark.parametrize("cleaning", list(CLEANINGS)[:3])
def test_one_scans_null_z_has_about_unit_variance_and_cleaning_leaves_it_most_of_its_edges(rng, cleaning):
    _, false, z_squared, of_weights, *_ = one_scan(cleaning, 0, 40, rng)
    assert false < 0.2 and 0.5 < z_squared < 1 and 0.85 < of_weights < 1.2
    recall, false, *_ = one_scan(cleaning, 0.35, 100, rng)
    assert recall > 0.55 and false < 0.7


def test_one_scan_keeps_its_error_rate_and_finds_the_twins_edge(rng):
    assert np.mean([claims("Fast and slow nodes", 1, rng)["lagged_edges"] for _ in range(400)]) < 0.075
    assert np.mean([claims("Fast and slow nodes", 1, rng, twin=True)["lagged_edges"] for _ in range(20)]) > 0.8


def test_sham_confounds_leave_real_scans_most_of_their_lagged_edges(data, rng):
    edges, kept = survivors(rng, 3)
    assert edges > 50 and kept >= 0.7


def test_a_few_short_filtered_scans_cost_a_group_next_to_none_of_its_evidence(rng):
    def scan(volumes, top):
        series = fast_and_slow(rng, 200, 20)
        series[1:, 1::2] += 0.15 * series[:-1, ::2]
        return cleaned(signal.sosfiltfilt(signal.butter(8, top, output="sos"), series, axis=0)[:volumes])

    usual, short = [scan(200, 0.8) for _ in range(40)], [scan(45, 0.3) for _ in range(3)]
    without, among = (pooled(scans).graph(0.05).lagged.z[1::2, ::2].diagonal() for scans in (usual, usual + short))
    assert among.mean() > 0.97 * without.mean() > 4.5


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


def test_scan_length_alone_raises_no_alarm_in_240_real_people_and_hides_no_effect(data, rng):
    pool = [scan[:, ::8] for scan in abide()]
    nulls, twins = (np.mean(next(contrast_alarms(pool, "length", {240: n}, rng, n < 300)), axis=0) for n in (300, 10))
    assert (nulls[:5] < 0.08).all() and nulls[-1] < 0.08
    assert (twins[:4] >= 0.8).all()


def test_the_maps_of_1000_people_do_not_follow_their_length(data, rng):
    raised = next(contrast_alarms([scan[:, ::3] for scan in hcp()], "length", {1000: 20}, rng))
    assert np.mean(raised, axis=0)[4] <= 0.15
