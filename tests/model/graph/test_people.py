"""The graph on real people: it comes back on another day, and finds nothing where there is nothing.

The strangers, the echo bed and the whole-brain runs include people on whom the method was chosen.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from scripts.evaluation import people
from scripts.evaluation.beds import FIRST_SEED
from scripts.evaluation.people import HCP_PEOPLE, graph_of, group_graph, hcp, leads


def test_a_short_hcp_scan_has_edges_that_another_day_confirms_and_next_to_no_arrow(data):
    edges = confirmed = arrows = 0
    for person in HCP_PEOPLE[:6]:
        first, later = graph_of(hcp(person, volumes=300)), graph_of(hcp(person, 2)).instant
        found = np.tril(first.instant.q <= 0.05)
        edges, arrows = edges + found.sum(), arrows + (first.order >= 0.9).sum()
        confirmed += ((later.p < 0.05) & (later.z * first.instant.z > 0))[found].sum()
    assert edges / 6 >= 40
    assert confirmed / edges >= 0.7
    assert arrows / edges < 0.03


def test_a_group_of_hcp_has_next_to_no_arrow(data):
    edges = group_graph(hcp(person) for person in HCP_PEOPLE).query("kind == 'instant' and supported == 1")
    assert (edges["direction"] >= 0.9).mean() < 0.03


def test_a_band_passed_scan_of_111_regions_has_edges(data):
    for series in people.nyu(2):
        assert np.tril(graph_of(series).instant.q <= 0.05).sum() >= 45


@pytest.mark.parametrize("study", ["hcp30", "kirby21"])
@pytest.mark.parametrize("band_passed", [False, True])
@pytest.mark.parametrize(("regions", "count"), [(8, 20), (55, 2)])
def test_strangers_share_no_edge(data, study, band_passed, regions, count):
    found = people.strangers(study, band_passed, regions, count)
    assert max(found["lagged"], found["instant"]) <= 0.08
    assert found["joining"] <= 0.06


def test_an_echo_is_no_lead_and_a_delay_is(data):
    table = group_graph(people.echo_bed("hcp30", 150))
    assert table.query("kind == 'lagged' and source == 0 and target == 1")["supported"].item()
    assert leads(table) == {(4, 5), (6, 7)}


def test_the_leads_of_a_whole_brains_dense_maps_repeat_and_a_surrogate_has_none(data):
    count, same_way = people.retest_leads(1, Path(), "dense")
    assert stats.binomtest(round(count * same_way), int(count), alternative="greater").pvalue < 0.01
    assert same_way >= 0.85
    assert people.surrogate_leads(FIRST_SEED) <= 1


def test_sparse_maps_have_fewer_leads_and_most_of_them_repeat(data):
    count, same_way = people.retest_leads(1, Path())
    assert count >= 3 and same_way >= 0.75


def test_nothing_leads_a_stimulus(data):
    modelled = group_graph(people.rhyme())
    assert modelled.query("kind == 'lagged' and source == 8")["supported"].any()
    assert not modelled.query("kind == 'lagged' and target == 8")["supported"].any()
    found = leads(group_graph(people.rhyme(earlier=2)))  # the model has the delay of the blood in it already
    assert (8, 0) in found
    assert not any(target == 8 for _, target in found)
