"""Whether states are real: their gain on held-out volumes, set beside their gain on stationary surrogates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from plds_cli.model.core.records import Array, Progress, Timeline
from plds_cli.model.states.hmm import Hmm
from plds_cli.model.states.regression import Regression, lagged
from plds_cli.model.states.stationary import surrogates
from plds_cli.model.states.summary import SURROGATES

FEW_MODELS = 10  # posterior samples that score each copy


@dataclass(frozen=True)
class Predictor:
    """Samples of a model's parameters, with the way from lagged series to the rows that they were fitted to."""

    models: list[Hmm]
    prepare: Callable[[Regression], Regression]
    logdet: float  # the log Jacobian of `prepare`

    def scores(self, raw: Regression) -> Array:
        """Return each volume's log-density given the past, averaged over the samples."""
        data = self.prepare(raw)
        scores = [model.forward(data).scores for model in self.models]
        return logsumexp(scores, axis=0) - np.log(len(scores)) + self.logdet

    def thinned(self) -> "Predictor":
        return replace(self, models=self.models[:: max(1, len(self.models) // FEW_MODELS)])


@dataclass(frozen=True)
class Fold:
    """A model and its rival, and the rows that neither has seen."""

    held_out: Array
    model: Predictor
    rival: Predictor

    def gains(self, raw: Regression) -> Array:
        """Return what the model gains over the rival on each held-out volume."""
        part = raw.stretches(self.held_out)
        return (self.model.thinned().scores(part) - self.rival.thinned().scores(part))[part.usable]


def leads_over_surrogates(
    series: Array, timeline: Timeline, order: int, folds: list[Fold], rng: np.random.Generator, progress: Progress
) -> Array:
    """Return for each surrogate how much larger the held-out gain per volume is on the series than on that copy."""

    def gain(values: Array) -> float:
        raw = lagged(values, timeline, order)
        return float(np.concatenate([fold.gains(raw) for fold in folds]).mean())

    gains = []
    for copy in surrogates(series, timeline, SURROGATES, rng):
        gains.append(gain(copy))
        progress("Surrogates", len(gains), SURROGATES)
    return gain(series) - np.array(gains)
