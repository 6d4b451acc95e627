"""The graph on real people, beside the graphical lasso. Usage: python -m scripts.evaluation.real_graphs"""

import logging
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from scipy import signal, stats
from sklearn.covariance import GraphicalLassoCV

from plds_cli.model.core.records import Array
from scripts.evaluation import people
from scripts.evaluation.beds import DATA, FIRST_SEED
from scripts.evaluation.people import HCP_PEOPLE, graph_of, group_graph, hcp, leads
from scripts.evaluation.tables import heading, row

PAIRS = np.tril_indices(68, -1)


def by_plds(series: Array) -> tuple[Array, Array, Array]:
    """The weights, the edges that are reported, and the sign of those that would confirm another scan's."""
    edges = graph_of(series).instant
    return edges.weight, edges.q <= 0.05, np.sign(edges.z) * (edges.p < 0.05)


def by_lasso(series: Array) -> tuple[Array, Array, Array]:
    """It has no test, so every weight that is not zero both counts as an edge and confirms one."""
    precision = GraphicalLassoCV(cv=3).fit(stats.zscore(signal.detrend(series, axis=0))).precision_
    weights = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    return weights, weights != 0, np.sign(weights)


def between_days() -> None:
    fibres = np.loadtxt(DATA / "hcp30/structure.txt")[PAIRS]
    strong = fibres >= np.quantile(fibres, 0.8)
    heading("Volumes", "Method", "Edges", "Confirmed", "Weights, day to day", "Weights with fibres", "On strong fibres")
    for name, method in (("plds", by_plds), ("graphical lasso", by_lasso)):
        later = {k: [part[PAIRS] for part in method(hcp(k, 2))] for k in HCP_PEOPLE}
        for volumes in (300, 1200):
            figures = []
            for k in HCP_PEOPLE:
                weights, found, _ = (part[PAIRS] for part in method(hcp(k, 1, volumes)))
                confirmed = np.sign(weights) == later[k][2]
                agreements = (np.corrcoef(weights, other)[0, 1] for other in (later[k][0], fibres))
                figures.append([found.sum(), confirmed[found].mean(), *agreements, strong[found].mean()])
            count, *shares = np.mean(figures, axis=0)
            row(volumes, name, round(count), *shares)


def directions(folder: Path) -> None:
    heading("Bed", "Result")
    counts = [(graph_of(series).instant.q <= 0.05).sum() // 2 for series in people.nyu(20)]
    row("ABIDE, 20 NYU scans: same-volume edges", f"{np.mean(counts):.0f} ({min(counts)} to {max(counts)})")
    graphs = [graph_of(hcp(k)) for k in HCP_PEOPLE]
    arrows, edges = sum((g.order >= 0.9).sum() for g in graphs), sum((g.instant.q <= 0.05).sum() // 2 for g in graphs)
    row("HCP, single runs: same-volume arrows", f"{arrows} on {edges} edges")
    table = group_graph(hcp(k) for k in HCP_PEOPLE)
    edges = table.query("kind == 'instant' and supported == 1")
    row("HCP, a group of 15", f"{(edges['direction'] >= 0.9).sum()} on {len(edges)} edges; {len(leads(table))} leads")
    for maps, first in product(("sparse", "dense"), (1, 2)):
        row(f"Run {first}, {maps}", "{} leads, {:.0%} the same way".format(*people.retest_leads(first, folder, maps)))
    row("Its surrogates: leads", ", ".join(str(people.surrogate_leads(FIRST_SEED + k)) for k in range(5)))
    for study in ("hcp30", "abide_study"):
        row(f"Echo bed from {study}: leads", sorted(leads(group_graph(people.echo_bed(study, 150)))))
    for earlier in (0, 2):
        found = leads(group_graph(people.rhyme(earlier)))
        counts = (sum(edge[end] == 8 for edge in found) for end in (0, 1))
        row(f"Rhyme, the stimulus {earlier} volumes earlier", "it leads {} regions, and {} lead it".format(*counts))


def nulls() -> None:
    heading("Strangers", "Regions each", "Lagged p < 0.05", "Same-volume p < 0.05", "Supported edges that join them")
    for study in ("hcp30", "kirby21"):
        for band_passed in (False, True):
            for regions, count in ((8, 30), (55, 10)):
                found = people.strangers(study, band_passed, regions, count)
                row(study + ", band-passed" * band_passed, regions, *(f"{share:.1%}" for share in found.values()))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        directions(Path(scratch))
    nulls()
    between_days()
