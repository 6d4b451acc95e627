"""What a Poisson fit holds beyond A, B, C and pi0."""

from dataclasses import dataclass

import numpy as np

from plds_cli.model.core.records import Array, Timeline


@dataclass(frozen=True)
class CountModel:
    """The rate is link(C x_t + offset + D (covariates_t, and with `history`, y_{t-1}))."""

    link: str
    offset: Array  # (n,)
    D: Array  # (n, k), with n more columns under `history`
    history: bool
    counts: Array  # (T, n) the training counts; zero where censored
    covariates: Array  # (T, k)

    def regressors(self, timeline: Timeline) -> Array:
        """A constant, the covariates and the history. No count comes before the first bin of a run."""
        previous = np.zeros((len(self.counts), self.counts.shape[1] * self.history))
        if self.history:
            previous[timeline.later] = self.counts[timeline.later - 1]
        return np.hstack([np.ones((len(previous), 1)), self.covariates, previous])

    def shift(self, timeline: Timeline) -> Array:
        return self.regressors(timeline) @ np.column_stack([self.offset, self.D]).T
