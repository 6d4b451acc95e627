"""Real people split at random, with and without a planted edge, beside t-tests.

Usage: python -m scripts.evaluation.contrasts
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import plds_cli as plds
from scripts.evaluation.beds import DATA, FIRST_SEED
from scripts.evaluation.tables import heading, row

VOLUMES, REGIONS, FDR = 600, slice(5, 50, 4), 0.05
WEIGHT, NULL_SPLITS, PLANTED_SPLITS = 0.2, 100, 10

Edge = tuple[int, int, str]


def fitted(people: list[np.ndarray], folder: Path) -> Path:
    for k, series in enumerate(people):
        np.save(folder / f"sub-{k:02d}.npy", series)
    plds.group(sorted(folder.glob("*.npy")), folder / "group", nodes="columns", overwrite=True)
    return folder / "group"


def by_contrast(group: Path, levels: np.ndarray) -> set[Edge]:
    design = group.with_name("design.tsv")
    design.write_text("participant_id\tkind\n" + "".join(f"{k:02d}\t{level}\n" for k, level in enumerate(levels)))
    columns = plds.contrast(group, design=design, effect="kind", permutations=999).columns()
    return {
        tuple(columns[key][k] for key in ("source", "target", "kind")) for k in np.flatnonzero(columns["supported"])
    }


def by_t_tests(people: list[np.ndarray], levels: np.ndarray) -> set[Edge]:
    """Of each person's least-squares VAR(1) weights, at the same false-discovery rate."""
    sources, targets = np.nonzero(~np.eye(people[0].shape[1], dtype=bool))
    weights = np.array([np.linalg.lstsq(series[:-1], series[1:])[0][sources, targets] for series in people])
    q = stats.false_discovery_control(stats.ttest_ind(weights[levels == 0], weights[levels == 1]).pvalue)
    return {(sources[k], targets[k], "lagged") for k in np.flatnonzero(q <= FDR)}


def planted(series: np.ndarray, edge: Edge) -> np.ndarray:
    series = series.copy()
    series[1:, edge[1]] += WEIGHT * series[:-1, edge[0]]
    return series


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    paths, rng = sorted(DATA.glob("hcp30/sub-*_ses-1_dir-LR.npy")), np.random.default_rng(FIRST_SEED)
    people = [stats.zscore(np.load(path)[:VOLUMES, REGIONS].astype(float)) for path in paths]
    alarms, hits, others = np.zeros((3, 2), int)
    with tempfile.TemporaryDirectory() as folder:
        group = fitted(people, Path(folder))
        for _ in range(NULL_SPLITS):
            levels = rng.permutation(len(people)) % 2
            alarms += bool(by_contrast(group, levels)), bool(by_t_tests(people, levels))
        for _ in range(PLANTED_SPLITS):
            levels = rng.permutation(len(people)) % 2
            edge = (*rng.choice(people[0].shape[1], 2, replace=False), "lagged")
            changed = [planted(series, edge) if level else series for series, level in zip(people, levels, strict=True)]
            answers = by_contrast(fitted(changed, Path(folder)), levels), by_t_tests(changed, levels)
            hits += [edge in found for found in answers]
            others += [len(found - {edge}) for found in answers]
    heading(f"{len(people)} people", "plds contrast", "t-tests of VAR weights")
    row(f"Random splits that find anything, of {NULL_SPLITS}", *alarms)
    row(f"Planted edges found, of {PLANTED_SPLITS}", *hits)
    row("Other edges found with them, in all", *others)
