"""How well planted networks are recovered. Usage: python -m scripts.evaluation.recovery MASK [SEEDS]"""

import sys

import nibabel as nib
import numpy as np
from scipy import signal, stats
from sklearn.decomposition import FastICA
from sklearn.metrics import f1_score, roc_auc_score

from plds_cli.inputs.spaces import MNI, Grid, lattice
from plds_cli.model.comparison.distances import match_columns
from plds_cli.model.core.records import Data, Timeline
from plds_cli.model.core.start import start_model
from plds_cli.model.estimator import estimate
from plds_cli.model.simulation import planted_cohort
from plds_cli.options.config import read_config
from plds_cli.options.groups import Estimation
from plds_cli.threads import use_threads

D, T = 11, 210


def recovery(grid: Grid, index: np.ndarray, seed: int, noise: float, options: dict | None) -> tuple[float, ...]:
    """Map r, edge AUC, edge F1 and the share of zeros. Without `options` the method is spatial ICA, then a VAR."""
    rng, off = np.random.default_rng(seed), ~np.eye(D, dtype=bool)
    system = next(planted_cohort(grid.positions(index), D, rng, 0))
    data = Data(stats.zscore(signal.detrend(system.sample(T, noise, rng)[1], axis=0)), Timeline.of(T))
    if options is None:
        C = FastICA(D, random_state=seed, max_iter=1000).fit_transform(data.Y.T)
        X = stats.zscore(data.Y @ np.linalg.pinv(C).T)
        A = np.linalg.lstsq(X[:-1], X[1:])[0].T
    else:
        found = estimate(data, start_model(data, D), Estimation(**options), lattice(grid, index))
        A, C = found.dynamics.A, found.emission.C
    match = match_columns(system.C, C)
    edges, truth = np.abs(A[np.ix_(match.second, match.second)])[off], system.A[off] != 0
    return (
        np.abs(match.correlation).mean(),
        roc_auc_score(truth, edges),
        f1_score(truth, edges > 0),
        np.mean(edges == 0),
    )


if __name__ == "__main__":
    mask, seeds = nib.load(sys.argv[1]), range(100, 100 + int((sys.argv[2:] or [10])[0]))
    place = Grid.of(mask.shape, mask.affine, MNI), np.flatnonzero(mask.get_fdata())
    methods = {
        "defaults": {},
        "`--smoothness auto`": {"smoothness": "auto"},
        "`--rotation varimax`": {"rotation": "varimax"},
        "`--config paper`": read_config("paper", Estimation),
    }
    print("| Noise sd | Method | Map r | Edge AUC | Edge F1 | Zeros |\n|---|---|---|---|---|---|")
    with use_threads(None):
        for noise in (1, 4):
            for name, options in (methods | {"spatial ICA, then a VAR": None}).items():
                means = np.mean([recovery(*place, seed, noise, options) for seed in seeds], axis=0)
                print(f"| {noise} | {name} | " + " | ".join(f"{mean:.2f}" for mean in means) + " |")
