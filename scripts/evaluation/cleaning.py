"""What ordinary cleaning does to the directed graph: the true edges that are found, beside the false ones.

Usage: python -m scripts.evaluation.cleaning [scans] [groups] [people]

The peer is the plainest test there is: a VAR(1) of all the cleaned nodes, with t-tests. The tests use these beds too.
"""

import logging
import sys
from collections.abc import Callable

import numpy as np
from scipy import signal, stats

import plds_cli as plds
from plds_cli.model.core.records import Array
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.records import Edges, edge_indices
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.threads import use_threads
from scripts.evaluation.beds import DATA, FIRST_SEED, SET_ASIDE
from scripts.evaluation.studies import cleaned
from scripts.evaluation.tables import heading, row

Rng = np.random.Generator
NODES, VOLUMES, LEVEL, BURN_IN = 12, 210, 0.05, 100
ORDERED = edge_indices(NODES, False)


def shams(rng: Rng, volumes: int, count: int = 12) -> Array:
    """Slow confounds that have nothing to do with the data."""
    return signal.lfilter([1], [1, -0.95], rng.standard_normal((volumes + BURN_IN, count)), axis=0)[BURN_IN:]


def cosines(volumes: int) -> Array:
    """Those of `--high-pass 0.01` at a TR of 2 s."""
    return np.cos(np.pi * np.outer((np.arange(volumes) + 0.5) / volumes, np.arange(1, int(0.04 * volumes) + 1)))


def _censored(scan: Array, rng: Rng) -> TimeCourses:
    observed = np.repeat(rng.permutation(len(scan) // 5) % 5 > 0, 5)
    return cleaned(scan, observed).without(np.hstack([shams(rng, len(scan), 6), cosines(len(scan))]))


CLEANINGS: dict[str, Callable[[Array, Rng], TimeCourses]] = {
    "A trend": lambda scan, _: cleaned(scan),
    "12 sham confounds": lambda scan, rng: cleaned(scan).without(shams(rng, len(scan))),
    "`--high-pass 0.01`": lambda scan, _: cleaned(scan).without(cosines(len(scan))),
    "That, 6 confounds, and a fifth censored": _censored,
    "A trend, in 70 volumes": lambda scan, _: cleaned(scan[:70]),
}


def planted(rng: Rng, weight: float) -> Array:
    """The A of fast and slow nodes, with six lagged edges of this weight between different pairs."""
    A, ends = np.diag(np.linspace(0.2, 0.9, NODES)), rng.permutation(NODES).reshape(2, -1)
    A[tuple(ends)] = weight
    return A


def sample(A: Array, rng: Rng) -> Array:
    """The nodes share half the variance of their innovations."""
    series = rng.standard_normal((VOLUMES + BURN_IN, len(A))) + rng.standard_normal((VOLUMES + BURN_IN, 1))
    for t in range(1, len(series)):
        series[t] += A @ series[t - 1]
    return series[BURN_IN:]


def var_weights(scan: TimeCourses) -> tuple[Array, Array]:
    """The weights of a plain VAR(1), and their t, for each ordered pair."""
    rows, values = scan.timeline.pairs, scan.values
    weights, squares = np.linalg.lstsq(values[rows - 1], values[rows])[:2]
    spread = np.linalg.inv(values[rows - 1].T @ values[rows - 1]).diagonal()
    t = weights.T / np.sqrt(np.outer(squares / (len(rows) - len(spread)), spread))
    return weights.T[edge_indices(len(t), False)], t[edge_indices(len(t), False)]


def _counts(found: Array, A: Array) -> list[float]:
    """The share of the true edges that are found, and the number of false ones."""
    true = A[ORDERED] != 0
    return [found[true].mean() if true.any() else np.nan, found[~true].sum()]


def _scores(edges: Edges, peer_t: Array, A: Array) -> list[float]:
    """Those of plds; the mean square of z for the absent edges, and for their weights alone; those of the peer."""
    absent, peer = A[ORDERED] == 0, stats.false_discovery_control(2 * stats.norm.sf(np.abs(peer_t))) <= LEVEL
    z = edges.z[ORDERED], stats.norm.isf(edges.p_plain[ORDERED] / 2)
    return [
        *_counts(edges.q[ORDERED] <= LEVEL, A),
        *(np.nanmean(np.square(each[absent])) for each in z),
        *_counts(peer, A),
    ]


def one_scan(cleaning: str, weight: float, draws: int, rng: Rng) -> Array:
    def scores(A: Array) -> list[float]:
        scan = CLEANINGS[cleaning](sample(A, rng), rng)
        return _scores(scan_graph(scan, LEVEL).lagged, var_weights(scan)[1], A)

    return np.mean([scores(planted(rng, weight)) for _ in range(draws)], axis=0)


def one_group(cleaning: str, weight: float, people: int, rng: Rng) -> Array:
    A, pooled = planted(rng, weight), PooledEstimates(list(map(str, range(people))))
    connectomes_of(scans := [CLEANINGS[cleaning](sample(A, rng), rng) for _ in range(people)], pooled=pooled)
    return np.array(
        _scores(pooled.graph(LEVEL).lagged, stats.ttest_1samp([var_weights(each)[0] for each in scans], 0)[0], A)
    )


def _table(title: str, scores: Callable[[str, float], Array], weight: float) -> None:
    heading(
        title,
        "No edge: false",
        "z²",
        "z² of the weight",
        "VAR: false",
        "Six edges: recall",
        "False",
        "VAR: recall",
        "False",
    )
    for cleaning in CLEANINGS:
        null, twin = scores(cleaning, 0), scores(cleaning, weight)
        row(cleaning, *null[[1, 2, 3, 5]], *twin[[0, 1, 4, 5]])


def scans(rng: Rng) -> None:
    _table("One scan, edges of 0.2", lambda cleaning, weight: one_scan(cleaning, weight, 150, rng), 0.2)


def groups(rng: Rng) -> None:
    for people, weight, draws in ((30, 0.05, 10), (300, 0.02, 5), (3000, 0.007, 1)):

        def scores(cleaning: str, weight: float, people: int = people, draws: int = draws) -> Array:
            return np.mean([one_group(cleaning, weight, people, rng) for _ in range(draws)], axis=0)

        _table(f"{people} people, edges of {weight}", scores, weight)


def survivors(rng: Rng, count: int) -> tuple[float, float]:
    """The lagged edges of an HCP scan of 68 regions, and the share of them that 12 sham confounds leave supported."""
    found = []
    for path in sorted(DATA.glob("hcp30/sub-*_ses-1_dir-LR.npy"))[SET_ASIDE][:count]:
        plain, sham = (
            plds.fit(path, nodes="columns", confounds=confounds).graph.lagged.q <= LEVEL
            for confounds in (None, shams(rng, 1200))
        )
        found.append((plain.sum(), (plain & sham).sum()))
    edges, kept = np.mean(found, axis=0)
    return edges, kept / edges


def people(rng: Rng) -> None:
    heading("Real people", "Lagged edges a scan", "That survive sham confounds")
    row("HCP", *survivors(rng, 15))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (scans, groups, people)}
    with use_threads(1):
        for name in sys.argv[1:] or parts:
            parts[name](np.random.default_rng(FIRST_SEED))
