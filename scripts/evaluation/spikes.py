"""Predict held-out neurons on held-out trials. Usage: spikes.py COUNTS.npy  (trials × bins × neurons)"""

import logging
import sys

import numpy as np

import plds_cli as plds
from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.records import Array, Data, Emission, Timeline
from plds_cli.model.counts.estimator import infer
from plds_cli.model.latent.observations import Counts, mean_rate, projected_variances

FOLDS = 4
LEAST_RATE = 0.1  # of the neuron's mean: a Gaussian fit can predict negative counts
# Like the fits of counts, this keeps Q = I and every bin.
GAUSSIAN = {"detrend": False, "standardize": False, "rotation": "varimax", "outliers": "none"}


def bits_per_spike(counts: Array, method: str, d: int, fold: int) -> float:
    """Every fourth trial is held out. On those, every fourth neuron is predicted from the others."""
    is_test, bins = np.arange(len(counts)) % FOLDS == fold, counts.shape[1]
    if method == "gaussian":
        fit = plds.fit(counts[~is_test].reshape(-1, counts.shape[2]), dim=d, **GAUSSIAN)
    else:
        fit = plds.fit(counts[~is_test], observations="poisson", inference=method, dim=d)
    y, timeline = (
        counts[is_test][:, :, fit.index].reshape(-1, len(fit.C)).astype(float),
        Timeline.of([bins] * is_test.sum()),
    )
    hidden = np.arange(len(fit.C)) % FOLDS == fold
    if fit.counts:
        shift = np.tile(fit.counts.offset, (len(y), 1))
        path = infer(
            fit.dynamics,
            Counts(y[:, ~hidden], fit.C[~hidden], shift[:, ~hidden], "exp", timeline.observed),
            timeline,
            method,
        )
        rates = mean_rate("exp", path.means @ fit.C.T + shift, projected_variances(fit.C, path.covs))
    else:
        evidence = evidence_of(Data((y - fit.mean)[:, ~hidden], timeline), Emission(fit.C[~hidden], fit.R[~hidden]))
        rates = np.maximum(fit.mean + smooth(fit.dynamics, evidence, timeline).means @ fit.C.T, LEAST_RATE * fit.mean)
    gained = y * np.log(rates / fit.mean) - rates + fit.mean
    return float(gained[:, hidden].sum() / y[:, hidden].sum() / np.log(2))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| d | Laplace EM | Variational | Gaussian fit |\n|---|---|---|---|")
    for d in (2, 4, 8):
        methods = ("laplace", "variational", "gaussian")
        scores = [np.mean([bits_per_spike(np.load(sys.argv[1]), m, d, fold) for fold in range(FOLDS)]) for m in methods]
        print(f"| {d} | " + " | ".join(f"{score:.3f}" for score in scores) + " |")
