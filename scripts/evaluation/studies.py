"""Studies of real people in which nothing differs, and the alarms that a contrast raises. The tests use these too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.population.connectomes import Connectomes, connectomes_of
from plds_cli.model.population.contrast import GraphContrast, contrast_graph
from plds_cli.model.population.linear_model import LinearModel
from plds_cli.model.population.prediction import HeldOutScore, choose_folds, predict_effect
from scripts.evaluation.beds import DATA

FAMILIES = ("whole graph", "nodes", "correlations", "edges")
RUNS = [f"ses-{day}_dir-{way}" for day in (1, 2) for way in ("LR", "RL")]


@dataclass(frozen=True)
class Study:
    model: LinearModel
    rows: Connectomes
    d: int
    lengths_differ: bool = False

    def contrast(self, permutations: int, seed: int = 0) -> GraphContrast:
        return contrast_graph(self.model, self.d, self.rows, permutations, seed, self.lengths_differ)

    def prediction(self, found: GraphContrast) -> HeldOutScore:
        return predict_effect(
            self.model, found.tangent.whole(), len(np.unique(self.model.effect)) == 2, choose_folds(self.model, 0)
        )


def alarms(found: GraphContrast) -> list[bool]:
    """Whether each of `FAMILIES` reports anything."""
    return [found.whole_graph_p <= 0.05, *((f.q <= 0.05).any() for f in (found.nodes, found.correlations, found.edges))]


def model_of(effect: Array, covariates: Array | None = None, subjects=None, families=None) -> LinearModel:
    rows = np.arange(len(effect))
    people = rows if subjects is None else subjects
    covariates = np.zeros((len(rows), 0)) if covariates is None else covariates
    clusters = people if families is None else families
    effect = np.asarray(effect, float).reshape(len(rows), -1)
    return LinearModel(effect, covariates, people, clusters, np.ones(len(rows)), within=subjects is not None)


def cleaned(scan: Array, observed: Array | None = None) -> TimeCourses:
    """After plds's default cleaning, but with only the given censoring."""
    timeline = Timeline.of(len(scan), observed)
    centred = (scan - scan[timeline.observed].mean(axis=0)) * (scan.std(axis=0) > 0) * timeline.observed[:, None]
    return TimeCourses.of(centred, timeline).without(np.arange(len(scan))[:, None])


def measured(scans: list[Array]) -> Connectomes:
    return connectomes_of([cleaned(scan) for scan in scans])


def picked(pool: Connectomes, rows: Array) -> Connectomes:
    return pool.mapped(lambda values: values[rows])


def _run(person: int, run: int, step: int) -> Array:
    return np.load(DATA / f"hcp30/sub-{person + 1:02d}_{RUNS[run]}.npy")[:, ::step].astype(float)


def short_against_long(draws: int, seed: int, step: int = 1) -> Iterator[Study]:
    """Six scans of 300 volumes against 24 of 1200, on every `step`-th region."""
    scans = [_run(person, run, step)[:n] for n in (1200, 300) for person in range(30) for run in (2, 3)]
    pool, rng = measured(scans), np.random.default_rng(seed)
    for _ in range(draws):
        short = rng.permutation(30) < 6
        rows = 60 * short + 2 * np.arange(30) + rng.integers(2, size=30)
        yield Study(model_of(short), picked(pool, rows), scans[0].shape[1], lengths_differ=True)


def twins(draws: int, seed: int, step: int = 1) -> Iterator[Study]:
    """Twenty pairs who share their group. A pair is one person on two days, and so more alike than any twins."""
    scans = [_run(person, run, step)[:600] for person in range(30) for run in (0, 2)]
    pool, rng = measured(scans), np.random.default_rng(seed)
    for _ in range(draws):
        rows = (2 * rng.permutation(30)[:20, None] + [0, 1]).ravel()
        model = model_of(np.arange(40) < 20, rng.standard_normal((40, 1)), families=np.arange(40) // 2)
        yield Study(model, picked(pool, rows), scans[0].shape[1])


def personal_slopes(draws: int, seed: int, step: int = 1) -> Iterator[Study]:
    """Sixteen people at four visits. Each one's first regions gain or lose the last one's signal at their own rate."""
    rng, scans = np.random.default_rng(seed), []
    for person in range(30):
        order, slope = rng.permutation(4), 0.2 * rng.standard_normal()
        for visit, run in enumerate(order):
            scan = _run(person, run, step)[:600]
            scan /= scan.std(axis=0)
            scan[:, : scan.shape[1] // 3] += slope * (visit - 1.5) * scan[:, -1:]
            scans.append(scan)
    pool = measured(scans)
    for _ in range(draws):
        visits = np.where(rng.random((16, 1)) < 0.5, [0, 1, 2, 3], [3, 2, 1, 0])  # so that the slopes average 0
        rows = (4 * rng.permutation(30)[:16, None] + visits).ravel()
        model = model_of(np.arange(64) % 4, subjects=np.arange(64) // 4)
        yield Study(model, picked(pool, rows), scans[0].shape[1])


NULLS = {
    "6 short scans against 24 long ones": short_against_long,
    "20 pairs of twins": twins,
    "16 people at four visits, each with a slope": personal_slopes,
}
