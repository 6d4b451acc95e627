"""What each of the graph's allowances costs and buys: the same beds, with one at a time taken out.

Usage: python -m scripts.evaluation.discounts [edges] [overlap] [people]
"""

import logging
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import nibabel as nib
import numpy as np
from scipy import signal

import plds_cli as plds
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.records import Array
from plds_cli.model.graph import testing
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.records import Graph, edge_indices
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.simulation import System
from plds_cli.threads import use_threads
from scripts.evaluation import beds
from scripts.evaluation.calibration import FLIPS, LEVEL, abide, fast_and_slow
from scripts.evaluation.cleaning import one_scan
from scripts.evaluation.maps import brain_edges
from scripts.evaluation.people import HCP_PEOPLE, hcp
from scripts.evaluation.studies import Study, cleaned, model_of
from scripts.evaluation.tables import heading, row

Rng = np.random.Generator


def _without_check(of_instant: bool, place: int) -> AbstractContextManager:
    whole = testing.tested_edges

    def fewer(estimates: list, symmetric: bool) -> object:
        return whole([each for k, each in enumerate(estimates) if (symmetric, k) != (of_instant, place)], symmetric)

    return patch.object(testing, "tested_edges", fewer)


WITHOUT: dict[str, Callable[[], AbstractContextManager]] = {
    "Nothing": nullcontext,
    "The check given neighbours (5)": lambda: _without_check(False, 1),
    "Go-betweens (7)": lambda: _without_check(True, 1),
    "The check of innovations (8)": lambda: _without_check(True, 2),
    "The charge for the search": lambda: patch("plds_cli.model.graph.lagged.selection_z", lambda _: 1.0),
    "Two of the three own lags": lambda: patch("plds_cli.model.graph.scan.OWN_LAGS", 1),
}


def _group(scans: list[TimeCourses]) -> Graph:
    connectomes_of(scans, pooled=(pooled := PooledEstimates(list(map(str, range(len(scans)))))))
    return pooled.graph(LEVEL)


def _precision_and_recall(graphs: list[tuple[Graph, Array]]) -> str:
    found = beds.scores(
        [(beds.Answer.of(SimpleNamespace(graph=graph, dim=len(truth))), truth) for graph, truth in graphs]
    )
    return f"{found['precision']:.2f}, {found['recall']:.2f}"


def _blurred(rng: Rng) -> TimeCourses:
    """Nodes with no lagged edge, seen through a haemodynamic response and some noise."""
    series = System(np.diag(np.linspace(0.2, 0.9, 8)), np.eye(8)).states(200, rng, shared=0.5, tr=2.0)
    return cleaned(series / series.std(axis=0) + 0.2 * rng.standard_normal(series.shape))


def edges(_: Rng) -> None:
    feedback = [path.stem for path in beds.DATA.glob("graphs/feedback*")]
    simulated = [[(cleaned(x), truth) for x, truth in beds.simulations(*names)] for names in (["netsim4"], feedback)]
    people = list(beds.simulations("netsim3"))
    days = [(cleaned(hcp(k, 1, 400)), scan_graph(cleaned(hcp(k, 2)), LEVEL)) for k in HCP_PEOPLE]
    heading(
        "Without", "NetSim 4", "Feedback", "A group of NetSim 3", "Six lagged edges: found, false",
        "Any false: 100 nodes", "Blurred", "HCP: lagged, confirmed", "Same-volume, confirmed",
    )  # fmt: skip
    for name, taken_out in WITHOUT.items():
        with taken_out():
            rng = np.random.default_rng(beds.FIRST_SEED)
            cells = [_precision_and_recall([(scan_graph(x, LEVEL), truth) for x, truth in bed]) for bed in simulated]
            cells.append(_precision_and_recall([(_group([cleaned(x) for x, _ in people]), people[0][1])]))
            cells.append("{:.2f}, {:.2f}".format(*one_scan("A trend", 0.3, 80, rng)[:2]))
            many = (cleaned(signal.lfilter([1], [1, -0.5], rng.standard_normal((100, 100)), axis=0)) for _ in range(80))
            for nulls in (many, (_blurred(rng) for _ in range(200))):
                cells.append(f"{np.mean([(scan_graph(x, LEVEL).lagged.q <= LEVEL).any() for x in nulls]):.0%}")
            graphs = [(scan_graph(first, LEVEL), later) for first, later in days]
        for kind in ("lagged", "instant"):
            pairs = [(getattr(first, kind), getattr(later, kind)) for first, later in graphs]
            confirmed = np.concatenate(
                [((b.p_plain < LEVEL) & (a.weight * b.weight > 0))[a.q <= LEVEL] for a, b in pairs]
            )
            cells.append(f"{len(confirmed) / len(days) / (1 + (kind == 'instant')):.0f}, {confirmed.mean():.2f}")
        row(name, *cells)


def overlap(_: Rng) -> None:
    inside = nib.load(beds.DATA / "film/mask.nii.gz").get_fdata() > 0
    heading(
        "Overlap (8a)",
        "NetSim 2 from voxels",
        "Planted neighbours: true of 2, false of 13",
        "Brains: edges, plain",
        "Come back",
    )
    ignored = patch("plds_cli.model.graph.testing.less_overlap", lambda partial, _: partial)
    for name, context in (("Allowed for", nullcontext()), ("Ignored", ignored)):
        with context, tempfile.TemporaryDirectory() as folder:
            canvas, painted, planted = beds.Canvas(Path(folder)), [], []
            for k, (series, truth) in enumerate(beds.simulations("netsim2")):
                scan, maps = canvas.painted(series, beds.FIRST_SEED + k)
                painted.append((beds.Answer.of(plds.fit(scan, mask=canvas.mask, dim=10), maps), truth))
                scan, maps, truth = beds.neighbours(inside, beds.FIRST_SEED + k)
                fit = plds.fit(scan, mask=beds.as_image(inside), dim=6)
                found = np.tril(fit.graph.instant.q[np.ix_(*[match_columns(maps, fit.C).second] * 2)] <= LEVEL)
                planted.append(((found & truth).sum(), (found & ~truth).sum()))
            scores, (supported, plain, back) = beds.scores(painted), brain_edges()
            netsim = f"{scores['precision']:.2f}, {scores['recall']:.2f}"
            row(name, netsim, "{:.1f}, {:.1f}".format(*np.mean(planted, axis=0)), f"{supported}, {plain}", back)


def people(rng: Rng) -> None:
    """The allowances of a study: a weight for each person, and a contrast's check of the innovations."""
    scans = [cleaned(scan[:volumes, ::3]) for scan, volumes in zip(abide(), [170] * 9 * 11 + [40] * 11, strict=False)]
    equal = patch("plds_cli.model.population.graph.shrunk_log_variances", lambda values, _: 0 * values)
    heading("A group of ABIDE, a tenth of it short", "Lagged edges", "Of nulls with each region from another person")
    shuffled = [
        cleaned(
            np.column_stack([abide()[k][: len(scan.values), 3 * j] for j, k in enumerate(rng.permutation(316)[:37])])
        )
        for scan in scans
    ]
    for name, context in (("Weighted", nullcontext()), ("Equal", equal)):
        with context:
            row(name, *((_group(some).lagged.q <= LEVEL).sum() for some in (scans, shuffled)))
    heading(
        "A contrast of 200 people", "A lagged edge differs: same-volume alarms", "A same-volume edge differs: found"
    )
    found = np.zeros((2, 2))
    pair = 30 + np.flatnonzero(np.all(np.transpose(edge_indices(6, True)) == [5, 4], axis=1))[0]
    for seed in range(draws := 30):
        for k in (0, 1):
            scans, changed = [fast_and_slow(rng) for _ in range(200)], np.arange(200) % 2
            for scan in scans[1::2]:
                scan[1:, 5] += (0.15 * scan[:-1, 4], 0.08 * scan[1:, 4])[k]
            tests = Study(model_of(changed), connectomes_of(list(map(cleaned, scans))), 6).contrast(FLIPS, seed)
            found[:, k] += tests.edges.p[pair] < LEVEL, tests.plain_p[pair] < LEVEL
    for name, counts in zip(("Checked", "Plain"), found / draws, strict=True):
        row(name, *(f"{share:.0%}" for share in counts))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (edges, overlap, people)}
    with use_threads(1):
        for name in sys.argv[1:] or parts:
            parts[name](np.random.default_rng(beds.FIRST_SEED))
