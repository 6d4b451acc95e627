"""Predict held-out neurons on held-out trials, and the rates of simulated ones.

Usage: python -m scripts.evaluation.spikes [gpfa]    The column for GPFA needs: pip install elephant
"""

import contextlib
import io
import logging
import sys

import numpy as np
from scipy.ndimage import gaussian_filter1d

import plds_cli as plds
from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import smooth
from plds_cli.model.core.records import Array, Data, Emission, Timeline
from plds_cli.model.counts.scoring import gained_bits
from scripts.evaluation.beds import DATA
from scripts.evaluation.tables import heading, row

FOLDS = 4
LEAST_RATE = 0.1  # of the neuron's mean: a Gaussian fit can predict negative counts
# Like the fits of counts, this keeps Q = I and every bin.
GAUSSIAN = {"detrend": False, "standardize": False, "rotation": "varimax", "outliers": "none"}
POISSON = {"laplace": {"inference": "laplace"}, "variational": {}, "timed": {"trial_cosines": 4}}


def _gaussian(train: Array, test: Array, d: int):
    fit = plds.fit(train.reshape(-1, train.shape[2]), dim=d, **GAUSSIAN)
    y, timeline = test.reshape(-1, test.shape[2]) - fit.mean, Timeline.of([test.shape[1]] * len(test))

    def given(seen: Array) -> Array:
        evidence = evidence_of(Data(y[:, seen], timeline), Emission(fit.C[seen], fit.R[seen]))
        return (fit.mean + smooth(fit.dynamics, evidence, timeline).means @ fit.C.T).reshape(test.shape)

    return given


def _gpfa(train: Array, test: Array, d: int):
    """Elephant's GPFA, on the counts themselves so that its means are rates."""
    from elephant.gpfa import gpfa_core

    def trials(counts: Array) -> Array:
        return np.array([(len(each), each.T.astype(float)) for each in counts], [("T", int), ("y", "O")])

    with contextlib.redirect_stdout(io.StringIO()):
        model = gpfa_core.fit(trials(train), x_dim=d, bin_width=20.0, em_max_iters=200)[0]

    def given(seen: Array) -> Array:
        part = model | {"C": model["C"][seen], "d": model["d"][seen], "R": model["R"][np.ix_(seen, seen)]}
        states = gpfa_core.exact_inference_with_ll(trials(test[:, :, seen]), part, get_ll=False)[0]["latent_variable"]
        return np.stack(list(states)).transpose(0, 2, 1) @ model["C"].T + model["d"]

    return given


def bits_per_spike(counts: Array, method: str, d: int, fold: int) -> float:
    """Every fourth trial is held out. On those, each quarter of the neurons is predicted from the others.

    For the smoothed trial average, `d` is the width of the smoothing in bins.
    """
    is_test = np.arange(len(counts)) % FOLDS == fold
    counts = counts[:, :, counts[~is_test].any(axis=(0, 1))].astype(float)
    train, test, quarter = counts[~is_test], counts[is_test], np.arange(counts.shape[2]) % FOLDS
    if method in POISSON:
        fit = plds.fit(train, observations="poisson", dim=d, **POISSON[method])
        return plds.predict(fit, scan=test, steps=1).scores.co_smoothing
    if method == "average":
        rates = gaussian_filter1d(train.mean(axis=0), d, axis=0)
    else:
        given = {"gaussian": _gaussian, "gpfa": _gpfa}[method](train, test, d)
        rates = sum(given(quarter != k) * (quarter == k) for k in range(FOLDS))
    level = train.mean(axis=(0, 1))
    return float(gained_bits(test, np.maximum(rates, LEAST_RATE * level), level).sum() / test.sum())


def simulated(rng: np.random.Generator, trials: int, bins: int = 30, neurons: int = 50) -> tuple[Array, Array]:
    """Counts and their true rates, from three latent series: two that turn, and a response at a fixed time."""
    A = np.diag([0.0, 0.0, 0.85])
    A[:2, :2] = 0.95 * np.array([[np.cos(0.25), -np.sin(0.25)], [np.sin(0.25), np.cos(0.25)]])
    x = rng.standard_normal((trials, bins, 3)) * np.where(np.arange(bins), 0.3, 1.0)[:, None]
    x[:, 8:12, 2] += 0.6
    for t in range(1, bins):
        x[:, t] += x[:, t - 1] @ A.T
    rates = np.exp(x @ (0.4 * rng.standard_normal((3, neurons))) + rng.normal(-1.2, 0.4, neurons))
    return rng.poisson(rates), rates


def new_trials(rng: np.random.Generator) -> tuple[float, float]:
    """The correlation with the true rates of 20 new trials, for plds and the smoothed average of the 60 fitted."""
    counts, rates = simulated(rng, 80)
    fit = plds.fit(counts[:60], observations="poisson", dim=3)
    found = plds.fit(counts[60:], observations="poisson", nodes=fit).rates
    average = np.broadcast_to(gaussian_filter1d(counts[:60].mean(axis=0), 2, axis=0), found.shape)
    return tuple(float(np.corrcoef(each.ravel(), rates[60:].ravel())[0, 1]) for each in (found, average))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    (path,) = DATA.glob("spikes/*.npy")
    methods = (*POISSON, "gaussian", "average", *sys.argv[1:])
    heading("d", *methods)
    for d in (1, 2, 4, 8):
        scores = (np.mean([bits_per_spike(np.load(path), each, d, fold) for fold in range(FOLDS)]) for each in methods)
        row(d, *(f"{score:.3f}" for score in scores))
    heading("Rates of new simulated trials", "plds", "Trial average")
    row("r", *np.mean([new_trials(np.random.default_rng(seed)) for seed in range(5)], axis=0))
