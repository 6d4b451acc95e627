"""How often plds claims something where the right answer is nothing, in one scan and in studies of any size.

Usage: python -m scripts.evaluation.calibration [scans] [groups] [contrasts] [lengths] [designs] [responses]

The tests run small versions of these same nulls.
"""

import logging
import sys
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import compute_regressor, run_glm
from scipy import signal

import plds_cli as plds
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.records import ARROW, INSTANT, Graph, edge_counts
from plds_cli.model.graph.scan import scan_graph
from plds_cli.model.networks.responses import task_responses
from plds_cli.model.networks.zmaps import own_maps, thresholded
from plds_cli.model.population.caveats import NOISE, associations
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import SubjectMeans
from plds_cli.model.population.responses import StudyResponses
from plds_cli.model.population.shuffles import SignFlips, column_effects
from plds_cli.threads import use_threads
from scripts.evaluation.beds import DATA, FIRST_SEED, as_image, ball, smooth_noise
from scripts.evaluation.studies import FAMILIES, NULLS, Study, alarms, cleaned, model_of, picked
from scripts.evaluation.tables import heading, row

Rng = np.random.Generator
LEVEL, FLIPS = 0.05, 199


def shares(flags: list) -> list[str]:
    return [f"{share:.0%}" for share in np.mean(flags, axis=0)]


@cache
def abide() -> list[Array]:
    """The first 170 volumes of the 316 people who have so many."""
    names = pd.read_csv(DATA / "abide_study/phenotypes.csv")["FILE_ID"]
    scans = (np.loadtxt(DATA / f"abide_study/{name}_rois_ho.1D") for name in names)
    return [scan[:170] for scan in scans if len(scan) >= 170]


@cache
def hcp() -> list[Array]:
    """1080 stretches of 133 volumes from 30 people. Groups are drawn at random, so they may pass for people."""
    runs = (np.load(path).astype(float) for path in sorted(DATA.glob("hcp30/sub-*.npy")))
    return [stretch for run in runs for stretch in np.split(run[:1197], 9)]


# One scan, or a group's graph, in which no node drives another.


def fast_and_slow(rng: Rng, volumes: int = 150, d: int = 6) -> Array:
    """Nodes that share only their innovations."""
    drive = rng.standard_normal((volumes + 50, d)) + rng.standard_normal((volumes + 50, 1))
    series = [signal.lfilter([1], [1, -a], own) for a, own in zip(np.linspace(0.2, 0.9, d), drive.T, strict=True)]
    return np.column_stack(series)[50:]


def high_passed(rng: Rng) -> TimeCourses:
    """The same, less six cosines: 0.01 Hz at a TR of 2 s."""
    cosines = np.cos(np.pi * np.outer((np.arange(150) + 0.5) / 150, np.arange(1, 7)))
    return cleaned(fast_and_slow(rng)).without(cosines)


def strangers(rng: Rng) -> TimeCourses:
    """Six real regions, each of another person."""
    people = rng.choice(30, 6, replace=False)
    return cleaned(np.column_stack([hcp()[36 * k + rng.integers(36)][:, rng.integers(68)] for k in people]))


def chain(rng: Rng) -> TimeCourses:
    """Gaussian nodes in a row, of which nothing tells cause from effect."""
    return cleaned(
        signal.lfilter([1], [1, -0.4], signal.lfilter([1], [1, -0.5], rng.standard_normal((150, 6)), axis=0))
    )


def _arrows(graph: Graph) -> int:
    rows = graph.supported()
    return int((rows["direction"][rows["kind"] == INSTANT] >= ARROW).sum())


# Each source of scans, and the kinds of claim that are false of it.
GRAPH_NULLS: dict[str, tuple[Callable[[Rng], TimeCourses], tuple[str, ...]]] = {
    "Fast and slow nodes": (lambda rng: cleaned(fast_and_slow(rng)), ("lagged_edges", "leads")),
    "The same, high-passed": (high_passed, ("lagged_edges", "leads")),
    "Strangers' regions": (strangers, ("lagged_edges", "leads", "instant_edges", "arrows")),
    "Gaussian chains": (chain, ("lagged_edges", "leads", "arrows")),
}
CLAIMS = ("lagged_edges", "leads", "instant_edges", "arrows")


def false_claims(null: str, people: int, rng: Rng) -> dict[str, bool]:
    """Whether one study, or one scan, supports any edge of each kind that the null lacks."""
    source, kinds = GRAPH_NULLS[null]
    if people == 1:
        graph = scan_graph(source(rng), LEVEL)
    else:
        pooled = PooledEstimates(list(map(str, range(people))))
        connectomes_of([source(rng) for _ in range(people)], pooled=pooled)
        graph = pooled.graph(LEVEL)
    counts = edge_counts(graph) | {"arrows": _arrows(graph)}
    return {kind: counts[kind] > 0 for kind in kinds}


def false_voxels(people: int, rng: Rng) -> float:
    """The share of a group's thresholded z-map that lies where its one network is not."""
    network, means = np.arange(200) < 50, SubjectMeans(subjects := list(map(str, range(people))))
    for subject in subjects:
        noise = signal.lfilter([1], [1, -0.4], rng.standard_normal((100, 200)), axis=0)
        scan = cleaned(noise + 0.5 * fast_and_slow(rng, 100, 1) * network)
        Y = scan.values / scan.values.std(axis=0)
        means.add(subject, own_maps(Data(Y, scan.timeline), Y[:, network].mean(axis=1, keepdims=True)))
    kept = thresholded(means.z, LEVEL)[:, 0] != 0
    return float(kept[~network].sum() / kept.sum())


def scans(rng: Rng) -> None:
    heading("One scan", "Scans", "Claim", "Rate")
    inside, counts, outside = ball(4.9), [], []
    for k in range(40):
        noise = smooth_noise(inside.shape, 250, 5 + k % 4, rng)
        counts.append(plds.select_dim(as_image(100 + noise), mask=as_image(inside)).scans[0].above_noise > 0)
        noise[:3] += 1.5 * fast_and_slow(rng, 250, 1)[:, 0]
        fit = plds.fit(as_image(100 + noise), mask=as_image(inside), dim=1)
        kept = thresholded(fit.zmaps, LEVEL)[:, 0] != 0
        outside.append(kept[np.argwhere(inside)[:, 0] >= 3].sum() / kept.sum())
    row("Smooth noise", len(counts), "any network", f"{np.mean(counts):.0%}")
    row(
        "One network in it", len(outside), "the share of its thresholded z-map that is false", f"{np.mean(outside):.0%}"
    )


def groups(rng: Rng) -> None:
    heading("Null", "People", "Draws", "Lagged edges", "Leads", "Same-volume edges", "Arrows")
    for null in GRAPH_NULLS:
        for people, draws in ((1, 300), (20, 100), (200, 20), (1000, 8)):
            found = pd.DataFrame([false_claims(null, people, rng) for _ in range(draws)]).mean()
            row(null, people, draws, *(f"{found[kind]:.0%}" if kind in found else "" for kind in CLAIMS))
    heading("People", "The share of a group's thresholded z-map that is false")
    for people, draws in ((20, 30), (200, 10), (1000, 5)):
        row(people, f"{np.mean([false_voxels(people, rng) for _ in range(draws)]):.0%}")


# Contrasts between two random halves of real people, whose scans differ only in a nuisance.


def _censored(scan: Array, rng: Rng) -> TimeCourses:
    return cleaned(scan, np.repeat(rng.permutation(len(scan) // 5 + 1) % 4 > 0, 5)[: len(scan)])


NUISANCES: dict[str, Callable[[Array, Rng], TimeCourses]] = {
    "nothing": lambda scan, _: cleaned(scan),
    "length": lambda scan, _: cleaned(scan[: len(scan) // 2]),
    "censoring": _censored,
    "missing nodes": lambda scan, rng: cleaned(
        scan * (rng.random(scan.shape[1]) > 0.1 * (np.arange(scan.shape[1]) % 8 == 0))
    ),
    "TR": lambda scan, _: cleaned(scan[::2]),
    "filtering": lambda scan, _: cleaned(signal.sosfiltfilt(signal.butter(4, 0.2, output="sos"), scan, axis=0)),
}


def _maps(scans: list[TimeCourses], d: int = 3) -> Array:
    """Each scan's own maps, flat, under the study's leading principal components."""
    standard = [scan.values / np.maximum(scan.values[scan.timeline.observed].std(axis=0), 1e-9) for scan in scans]
    shared = np.linalg.eigh(sum(Y.T @ Y for Y in standard))[1][:, -d:]
    whole = np.all([Y.any(axis=0) for Y in standard], axis=0)
    data = (Data(Y[:, whole], scan.timeline) for Y, scan in zip(standard, scans, strict=True))
    return np.array([own_maps(each, each.Y @ shared[whole]).ravel() for each in data])


def contrast_alarms(pool: list[Array], nuisance: str, sizes: dict[int, int], rng: Rng) -> Iterator[list[list[bool]]]:
    """For each number of people, and each of its draws: the alarms of `FAMILIES` and the maps, and any caveat."""
    versions = [change(scan, rng) for change in (NUISANCES["nothing"], NUISANCES[nuisance]) for scan in pool]
    measured, maps = connectomes_of(versions), _maps(versions)
    for people, draws in sizes.items():
        raised, changed = [], np.arange(people) % 2
        for seed in range(draws):
            rows = rng.permutation(len(pool))[:people] + len(pool) * changed
            study = Study(
                model_of(changed), picked(measured, rows), pool[0].shape[1], nuisance in ("length", "censoring", "TR")
            )
            found = study.contrast(FLIPS, seed)
            of_maps = column_effects(found.shuffles, [maps[rows]], maps.shape[1])
            noise = associations(study.model, {NOISE: study.rows.noise[:, None].astype(float)}).get(NOISE)
            raised.append([*alarms(found), (of_maps.q <= LEVEL).any(), bool(noise and noise.changes_weights)])
        yield raised


def contrasts(rng: Rng) -> None:
    heading("Groups differ in", "People", "Draws", *FAMILIES, "maps", "Said to be inseparable")
    for nuisance in NUISANCES:
        for pool, sizes in ((abide(), {20: 100, 200: 100}), (hcp(), {1000: 40})):
            found = contrast_alarms([scan[:, ::3] for scan in pool], nuisance, sizes, rng)
            for people, raised in zip(sizes, found, strict=True):
                row(nuisance, people, len(raised), *shares(raised))


def lengths(rng: Rng) -> None:
    heading("85 against 170 volumes of 111 regions", "Draws", *FAMILIES, "maps", "Said to be inseparable")
    row("240 people", 100, *shares(next(contrast_alarms(abide(), "length", {240: 100}, rng))))


def designs(_: Rng) -> None:
    heading("Design", "Draws", *FAMILIES)
    for title, null in NULLS.items():
        raised = [alarms(study.contrast(FLIPS, k)) for k, study in enumerate(null(200, FIRST_SEED, step=2))]
        row(title, len(raised), *shares(raised))


# Responses, to conditions that have none.

TR, VOLUMES = 2.0, 200


def regressor(onsets: Array, seconds: float, model: str = "spm", tr: float = TR, volumes: int = VOLUMES) -> Array:
    trials = onsets, np.full(len(onsets), seconds), np.ones(len(onsets))
    return compute_regressor(trials, model, tr * np.arange(volumes))[0]


def response_p(series: Array, inputs: Array, tr: float = TR) -> Array:
    return task_responses(series, inputs, np.vander(np.arange(len(series)), 2), Timeline.of(len(series)), tr).p


def slow_noise(rng: Rng, count: int) -> Array:
    return signal.lfilter([1], [1, -0.4], rng.standard_normal((VOLUMES, count)), axis=0)


def after_another(rng: Rng, count: int, seconds: float, later: float, model: str = "spm") -> float:
    """The share of p under 0.05 for a condition that only follows one with a strong response, of `model`'s shape."""
    onsets = np.cumsum(rng.uniform(1, 1.5, 30) * (later + seconds + 8))
    onsets = onsets[onsets < TR * VOLUMES - later - seconds]
    true = regressor(onsets, seconds, model)
    inputs = np.hstack([regressor(onsets, seconds), regressor(onsets + later, seconds)])
    return float(np.mean(response_p(slow_noise(rng, count) + true / true.std(), inputs)[:, 1] < LEVEL))


def made_up_blocks(rng: Rng, volumes: int, tr: float) -> Array:
    seconds = rng.uniform(10, 30)
    return regressor(
        np.arange(rng.uniform(0, seconds), tr * volumes - seconds, 2 * seconds), seconds, "spm", tr, volumes
    )


def brief_power(rng: Rng, count: int) -> tuple[float, float]:
    """The share of weak responses to brief events that plds finds, and that nilearn's AR(1) model finds."""
    X = regressor(np.cumsum(rng.uniform(4, 14, 40)), 1)
    series, design = slow_noise(rng, count) + 0.33 * X / X.std(), np.hstack([X, np.vander(np.arange(VOLUMES), 2)])
    theirs = compute_contrast(*run_glm(series, design), np.eye(3)[0]).p_value()
    return float(np.mean(response_p(series, X) < LEVEL)), float(np.mean(2 * np.minimum(theirs, 1 - theirs) < LEVEL))


def responses(rng: Rng) -> None:
    heading("A condition with no effect", "p under 0.05")
    for title, case in {
        "In the next block": (16, 16), "The same, after Glover's response": (16, 16, "glover"),
        "6 s after a cue": (1, 6), "The same, after Glover's": (1, 6, "glover"),
    }.items():  # fmt: skip
        row(title, f"{np.mean([after_another(rng, 100, *case) for _ in range(8)]):.0%}")
    p = [response_p(scan[:, scan.std(axis=0) > 0][:, ::6], made_up_blocks(rng, 170, TR)) for scan in abide()[::4]]
    row("Made-up blocks on ABIDE's rest", f"{np.mean(np.vstack(p) < LEVEL):.0%}")
    runs = [np.load(path)[:400, ::4].astype(float) for path in sorted(DATA.glob("hcp30/sub-*.npy"))[::2]]
    p = [response_p(run, made_up_blocks(rng, 400, 0.72), 0.72) for run in runs]
    row("Made-up blocks on HCP's rest", f"{np.mean(np.vstack(p) < LEVEL):.0%}")
    heading("Power for brief events", "plds", "nilearn")
    row("", *shares([brief_power(rng, 100) for _ in range(8)]))
    heading("People at rest, with made-up blocks", "Draws", "Any response in the group", "Any in a contrast")
    drift, timeline, designs = (
        np.vander(np.arange(133), 2),
        Timeline.of(133),
        [made_up_blocks(rng, 133, 0.72) for _ in range(20)],
    )
    heights = np.array(
        [task_responses(s[:, ::9], designs[rng.integers(20)], drift, timeline, 0.72).weight for s in hcp()]
    )
    for people, draws in ((20, 200), (200, 100), (1000, 40)):
        raised = []
        for seed in range(draws):
            some = heights[rng.permutation(len(heights))[:people]]
            pooled = StudyResponses(("blocks",), some, some, some).tests(list(map(str, range(people))))
            flips = SignFlips(model_of(np.arange(people) % 2), FLIPS, seed)
            raised.append([(q <= LEVEL).any() for q in (pooled["q"], column_effects(flips, [some[:, :, 0]], 8).q)])
        row(people, draws, *shares(raised))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (scans, groups, contrasts, lengths, designs, responses)}
    with use_threads(None):
        for name in sys.argv[1:] or parts:
            parts[name](np.random.default_rng(FIRST_SEED))
