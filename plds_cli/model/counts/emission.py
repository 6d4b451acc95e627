"""The M-step for the rates: one safeguarded Newton step on each neuron's expected log-likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from plds_cli.model.core.records import Array, Timeline
from plds_cli.model.counts.records import CountModel
from plds_cli.model.latent.chain import Path
from plds_cli.model.latent.inference import HALVINGS
from plds_cli.model.latent.observations import count_slopes, count_values, projected_variances

# Prior precisions. They keep the weights of a neuron that hardly fires finite; history has the most weights to guess.
ON_MAPS, ON_COVARIATES, ON_HISTORY = 1.0, 1.0, 100.0


def prior_precisions(model: CountModel, d: int, lambda_c: float) -> Array:
    """Return the prior precision of each column of (C, offset, D).

    A covariate's scales with its variance, so that its unit does not matter.
    """
    history = np.full(model.counts.shape[1] * model.history, ON_HISTORY)
    covariates = ON_COVARIATES * np.maximum(
        model.covariates.var(axis=0), 1e-12 * np.square(model.covariates).mean(axis=0)
    )
    return np.r_[np.full(d, ON_MAPS + 2 * lambda_c), 0.0, np.where(covariates > 0, covariates, 1.0), history]


def stacked(C: Array, model: CountModel) -> Array:
    return np.column_stack([C, model.offset, model.D])


@dataclass(frozen=True)
class RateProblem:
    """The objective of the M-step for the rates. Each row of `weights` is one neuron's (C, offset, D)."""

    link: str
    counts: Array
    design: Array  # the states' means, then the regressors
    covs: Array
    precisions: Array

    @classmethod
    def of(cls, model: CountModel, path: Path, timeline: Timeline, lambda_c: float) -> "RateProblem":
        seen, design = timeline.observed, np.hstack([path.means, model.regressors(timeline)])
        precisions = prior_precisions(model, path.means.shape[1], lambda_c)
        return cls(model.link, model.counts[seen], design[seen], path.covs[seen], precisions)

    def _predictor(self, weights: Array) -> tuple[Array, Array | None]:
        return self.design @ weights.T, projected_variances(weights[:, : self.covs.shape[1]], self.covs)

    def values(self, weights: Array) -> Array:
        return (
            count_values(self.link, self.counts, *self._predictor(weights)).sum(axis=0)
            - weights**2 @ self.precisions / 2
        )

    def slopes(self, weights: Array) -> tuple[Array, Array]:
        """The gradient, and the information: minus the Hessian, less its terms in the states' covariance squared."""
        d, (first, second) = self.covs.shape[1], count_slopes(self.link, self.counts, *self._predictor(weights))
        spread = np.tensordot(second.T, self.covs, 1)
        gradient = first.T @ self.design - weights * self.precisions
        gradient[:, :d] -= np.einsum("nij,nj->ni", spread, weights[:, :d])
        information = np.stack([(self.design.T * column) @ self.design for column in second.T])
        information[:, :d, :d] += spread
        return gradient, information + np.diag(self.precisions + 1e-9)


def update_rates(C: Array, model: CountModel, problem: RateProblem) -> tuple[Array, CountModel]:
    weights, d = stacked(C, model), C.shape[1]
    gradient, information = problem.slopes(weights)
    step, before = np.linalg.solve(information, gradient[:, :, None])[:, :, 0], problem.values(weights)
    for _ in range(HALVINGS):
        worse = problem.values(weights + step) < before - 1e-13 * np.abs(before)
        if not worse.any():
            break
        step[worse] /= 2
    weights += step * ~worse[:, None]
    return weights[:, :d], replace(model, offset=weights[:, d], D=weights[:, d + 1 :])
