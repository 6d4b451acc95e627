"""The paper's tuning: fit at every pair of penalties, and score each by predicting volumes it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from plds_cli.model.core.emission import evidence_of
from plds_cli.model.core.kalman import run_filter
from plds_cli.model.core.records import Array, Data, Progress, Timeline
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.stages import FittedModel
from plds_cli.model.core.start import SvdModel, start_model

# In units of sqrt(T), and of T over the noise variance: the scales on which each penalty starts to act.
LAMBDA_A = np.array([0, 0.5, 1, 2, 4, 8])
LAMBDA_C = np.array([0, 0.003, 0.03, 0.3])


@dataclass(frozen=True)
class PenaltySweep:
    """One entry for each pair."""

    lambda_a: Array
    lambda_c: Array
    r2: Array
    correlation: Array
    edges: Array

    @property
    def best(self) -> int:
        return int(self.r2.argmax())


def sweep_penalties(
    data: Data,
    d: int,
    settings: Settings,
    candidates: tuple[tuple[float, ...], tuple[float, ...]],
    estimate: Callable[[Data, SvdModel, Settings], FittedModel],
    progress: Progress,
) -> PenaltySweep:
    """Return the score of each pair: fit four fifths of each run, and predict the rest one step ahead."""
    timeline = data.timeline
    is_early = np.concatenate([np.arange(n) < 4 * n // 5 for n in timeline.lengths])
    lengths = [4 * n // 5 for n in timeline.lengths]
    early = Data(data.Y[is_early], Timeline.of(lengths, timeline.observed[is_early], timeline.inputs[is_early]))
    svd, held, n = start_model(early, d), timeline.observed & ~is_early, early.timeline.n_observed
    values_a, values_c = candidates[0] or LAMBDA_A * np.sqrt(n), candidates[1] or LAMBDA_C * n / svd.noise.mean()
    pairs, truth, rows = list(product(values_a, values_c)), data.Y[held].astype(np.float64), []
    for lambda_a, lambda_c in pairs:
        fitted = estimate(early, svd, replace(settings, lambda_a=lambda_a, lambda_c=lambda_c))
        states = run_filter(fitted.dynamics, evidence_of(data, fitted.emission), timeline).predicted
        predicted, A = states[held] @ fitted.emission.C.T, fitted.dynamics.A
        correlation = np.corrcoef(truth.ravel(), predicted.ravel())[0, 1] if predicted.std() > 1e-100 else 0.0
        r2 = 1 - np.square(truth - predicted).sum() / np.square(truth).sum()
        rows.append((lambda_a, lambda_c, r2, correlation, np.count_nonzero(A - np.diag(A.diagonal()))))
        progress("Sweep", len(rows), len(pairs))
    return PenaltySweep(*map(np.array, zip(*rows, strict=True)))
