"""Do a study's states follow a task or a film, or only its people?

Usage: python -m scripts.evaluation.real_states [studies] [models]
"""

import logging
import sys
import time
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import cohen_kappa_score
from sklearn.metrics import normalized_mutual_info_score as nmi

import plds_cli as plds
from plds_cli.results.group_folder import courses_of
from plds_cli.results.states import States
from scripts.evaluation.beds import DATA
from scripts.evaluation.tables import heading, row

MODELS = ("hmm", "ihmm-var", "ihmm-cov", "sticky-var", "var-mixture", "slds", "rslds")
SEEDS, SHUFFLES = range(5), 999


def spread(values: list[float], digits: int = 2) -> str:
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def by_hmmlearn(runs: list[np.ndarray], K: int, seed: int) -> np.ndarray:
    """The field's recipe: standardise each run, and fit full covariances until EM has settled."""
    from hmmlearn.hmm import GaussianHMM

    series, lengths = np.vstack([stats.zscore(run) for run in runs]), list(map(len, runs))
    return GaussianHMM(K, "full", n_iter=100, random_state=seed).fit(series, lengths).predict(series, lengths)


def kappa(labels: np.ndarray, people: int) -> float:
    return float(np.mean([cohen_kappa_score(*pair) for pair in combinations(labels.reshape(people, -1), 2)]))


def studies() -> None:
    blocks = pd.read_csv(DATA / "memory_blocks.tsv", sep="\t").to_numpy().T.ravel()
    tables = [pd.read_csv(path, sep="\t").to_numpy() for path in sorted(DATA.glob("memory/sub-*.tsv"))]
    cases = [("Working memory", DATA / "memory", tables, 4, 30, lambda labels: nmi(blocks, labels))]
    for run in (1, 2):
        group = plds.group(sorted(DATA.glob(f"film/*run-{run}*")), mask=DATA / "film/mask.nii.gz", dim=10)
        runs = [values for values, _ in courses_of(group)]
        cases.append((f"Film, run {run}", group, runs, 6, len(runs), partial(kappa, people=len(runs))))
    heading("Study", "Tool", "With the task, or between viewers", "With the person", "Supported", "Seconds")
    for title, source, runs, K, people, score in cases:
        for tool in ("plds", "hmmlearn"):
            start = time.perf_counter()
            if tool == "plds":
                found = [plds.states(source, n_states=K, seed=seed) for seed in SEEDS]
                labels, supported = [each.labels for each in found], f"{sum(each.supported for each in found)} of 5"
            else:
                labels, supported = [by_hmmlearn(runs, K, seed) for seed in SEEDS], "–"
            seconds = (time.perf_counter() - start) / len(SEEDS)
            person = np.repeat(np.arange(people), len(labels[0]) // people)
            scores = [spread(list(map(measure, labels))) for measure in (score, lambda x, who=person: nmi(who, x))]
            row(title, tool, *scores, supported, f"{seconds:.1f}")


def line_up(found: States, task: np.ndarray) -> tuple[float, str]:
    """Mutual information with task and rest, and its p-value when each run's states are shifted in time."""
    rng, score = np.random.default_rng(0), nmi(task.ravel(), found.labels)
    runs = found.labels.reshape(task.shape)
    shifted = ([np.roll(run, rng.integers(len(run))) for run in runs] for _ in range(SHUFFLES))
    as_good = sum(nmi(task.ravel(), np.ravel(each)) >= score for each in shifted)
    return float(score), f"{(1 + as_good) / (1 + SHUFFLES):.3f}"


def models() -> None:
    fit = plds.fit(sorted(DATA.glob("haxby/run*.nii.gz")), mask=DATA / "haxby/mask.nii.gz", dim=8, outliers="none")
    task = np.loadtxt(DATA / "haxby/attributes_literal.txt", str)[:, 0] != "rest"
    heading("Model", "States", "With the task", "p", "Supported")
    for model in MODELS:
        found = plds.states(fit, model=model, n_states=2 if model == "hmm" else None)
        row(model, found.count, *line_up(found, task.reshape(len(fit.timeline.lengths), -1)), found.supported)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or ("studies", "models"):
        {"studies": studies, "models": models}[name]()
