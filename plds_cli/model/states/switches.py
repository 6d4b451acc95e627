"""How a switching model moves between regimes:

    p(z_t = k | z_{t-1} = j, x_{t-1}) = softmax_k(bias[j, k] + pull_k·x_{t-1})

The mean of the softmax's log-normaliser under a Gaussian is bounded above through the mean of each exponential (Blei
and Lafferty 2007), so the variational bound stays a bound.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from plds_cli.model.core.records import Array
from plds_cli.model.latent.observations import outer_rows, projected_variances

# The prior: imagined moves to each regime, imagined stays besides, and a ridge on the pull.
MOVES, STAYS, RIDGE = 0.1, 1.0, 0.1


def _log_sum_exp(values: Array) -> Array:
    top = values.max(axis=-1, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Switches:
    """The law of the moves between regimes.

    `means` and `covs` below are those of x_{t-1}, and `pairs` is p(z_{t-1}, z_t), for each t.
    """

    bias: Array  # (K, K)
    pull: Array | None  # (K, d); None where the latent state has no say

    def _terms(self, means: Array, covs: Array | None) -> tuple[Array, Array]:
        """Return the bound on each log-probability, and the softmax behind its normaliser."""
        logits = padded = self.bias[None]
        if self.pull is not None:
            logits, variances = logits + (means @ self.pull.T)[:, None], projected_variances(self.pull, covs)
            padded = logits if variances is None else logits + variances[:, None] / 2
        normaliser = _log_sum_exp(padded)
        return logits - normaliser, np.exp(padded - normaliser)

    def log_moves(self, means: Array, covs: Array | None) -> Array:
        return self._terms(means, covs)[0]

    def slopes(self, means: Array, covs: Array | None, pairs: Array) -> tuple[Array, Array]:
        """Return the gradient in x_{t-1} of sum(pairs * log_moves), and its curvature.

        That is minus its Hessian, or minus twice its slope in `covs`.
        """
        assert self.pull is not None
        shares, d = self._terms(means, covs)[1], self.pull.shape[1]
        expected = pairs.sum(axis=2, keepdims=True) * shares
        curvature = (expected.sum(axis=1) @ outer_rows(self.pull)).reshape(-1, d, d)
        if covs is None:
            curvature -= (expected @ self.pull).mT @ (shares @ self.pull)
        return (pairs - expected).sum(axis=1) @ self.pull, curvature

    @property
    def _imagined(self) -> Array:
        return MOVES + STAYS * np.eye(len(self.bias))

    @property
    def penalty(self) -> float:
        ridge = 0.0 if self.pull is None else RIDGE / 2 * np.square(self.pull).sum()
        return float(ridge - np.vdot(self._imagined, self.bias - _log_sum_exp(self.bias)))

    def loss(self, means: Array, covs: Array, pairs: Array) -> tuple[float, Array]:
        """What the M-step minimises, and its gradient in (bias, pull) side by side."""
        assert self.pull is not None
        logs, shares = self._terms(means, covs)
        expected = pairs.sum(axis=2, keepdims=True) * shares
        on_prior = (
            self._imagined.sum(axis=1, keepdims=True) * np.exp(self.bias - _log_sum_exp(self.bias)) - self._imagined
        )
        spread = np.einsum("kij,kj->ki", np.tensordot(expected.sum(axis=1).T, covs, 1), self.pull)
        on_pull = (expected - pairs).sum(axis=1).T @ means + spread + RIDGE * self.pull
        return self.penalty - float(np.vdot(pairs, logs)), np.hstack(
            [(expected - pairs).sum(axis=0) + on_prior, on_pull]
        )

    def updated(self, means: Array, covs: Array, pairs: Array) -> "Switches":
        if self.pull is None:
            return replace(self, bias=np.log(pairs.sum(axis=0) + self._imagined))
        K = len(self.bias)

        def unpacked(flat: Array) -> Switches:
            return Switches(*np.hsplit(flat.reshape(K, -1), [K]))

        def loss(flat: Array) -> tuple[float, Array]:
            value, gradient = unpacked(flat).loss(means, covs, pairs)
            return value, gradient.ravel()

        start = np.hstack([self.bias, self.pull]).ravel()
        optimum = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 8})
        return unpacked(optimum.x) if optimum.fun <= loss(start)[0] else self
