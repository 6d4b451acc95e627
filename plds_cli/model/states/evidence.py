"""Whether states are real: their gain on held-out volumes, set beside their gain on stationary surrogates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from plds_cli.model.core.records import Array, Progress, Timeline
from plds_cli.model.states.hmm import Hmm
from plds_cli.model.states.regression import Regression, lagged
from plds_cli.model.states.stationary import surrogates

# With this many copies, a stationary scan leads them by two standard errors about three times in a hundred.
SURROGATES = 19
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


def leads_over_surrogates(
    series: Array,
    timeline: Timeline,
    order: int,
    held_out: Array,
    pair: tuple[Predictor, Predictor],
    rng: np.random.Generator,
    progress: Progress,
) -> Array:
    """Return for each surrogate how much more the model gains over its rival on the series than on that copy.

    The `pair` is the model and the rival. The gain is in nats per volume, on the rows that were `held_out` of both.
    """
    model, rival = (predictor.thinned() for predictor in pair)
    first = (held_out & ~np.roll(held_out, 1))[held_out]

    def gain(values: Array) -> float:
        ends = replace(lagged(values, timeline, order).take(held_out), first=first)
        return float((model.scores(ends) - rival.scores(ends))[ends.usable].mean())

    gains = []
    for copy in surrogates(series, timeline, SURROGATES, rng):
        gains.append(gain(copy))
        progress("Surrogates", len(gains), SURROGATES)
    return gain(series) - np.array(gains)
