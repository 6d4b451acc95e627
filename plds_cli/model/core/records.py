"""The records that the parts of the estimator hand to each other."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from plds_cli.threads import cached_width, map_blocks

Array = NDArray[Any]
Progress = Callable[[str, int, int], None]
Item = TypeVar("Item")


class PerScan(Protocol[Item]):
    """A collection with one item for each scan. A list will do; a large study keeps it on disk."""

    def append(self, item: Item, /) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Item]: ...


def no_progress(stage: str, done: int, total: int) -> None:
    """The progress callback of a caller that shows none."""


@dataclass(frozen=True)
class Timeline:
    """How the rows of a time × anything array are arranged."""

    lengths: tuple[int, ...]  # volumes in each run; no transition crosses a run's edge
    observed: Array  # (T,) False where a volume is censored
    inputs: Array  # (T, m) known inputs u_t; m is 0 without any

    @classmethod
    def of(
        cls, lengths: int | Sequence[int] | Array, observed: Array | None = None, inputs: Array | None = None
    ) -> Self:
        runs = tuple(int(length) for length in np.atleast_1d(lengths))
        total = sum(runs)
        return cls(
            runs,
            np.ones(total, bool) if observed is None else np.asarray(observed, bool),
            np.zeros((total, 0)) if inputs is None else np.asarray(inputs, float),
        )

    @cached_property
    def starts(self) -> Array:
        return np.cumsum((0, *self.lengths[:-1]))

    @cached_property
    def runs(self) -> list[slice]:
        return [slice(int(start), int(start) + n) for start, n in zip(self.starts, self.lengths, strict=True)]

    @cached_property
    def later(self) -> Array:
        """Rows t that have a row t-1 in the same run."""
        return np.delete(np.arange(len(self.observed)), self.starts)

    @cached_property
    def pairs(self) -> Array:
        """Rows t of `later` where both t and t-1 were observed."""
        return self.later[self.observed[self.later] & self.observed[self.later - 1]]

    @cached_property
    def unpaired(self) -> Array:
        """Rows t where t+1 is not among the `pairs`. The last row is one."""
        return np.delete(np.arange(len(self.observed)), self.pairs - 1)

    @cached_property
    def n_observed(self) -> int:
        return int(self.observed.sum())

    def with_lags(self, lags: int) -> Array:
        """Return the rows that were observed, as were so many before them in their run."""
        position = np.concatenate([np.arange(n) for n in self.lengths])
        return np.flatnonzero((position >= lags) & np.all([np.roll(self.observed, k) for k in range(lags + 1)], axis=0))

    def part(self, start: int, stop: int) -> "Timeline":
        """Return the timeline of the rows from `start` to before `stop`."""
        inner = self.starts[(self.starts > start) & (self.starts < stop)]
        return Timeline.of(np.diff([start, *inner, stop]), self.observed[start:stop], self.inputs[start:stop])


@dataclass(frozen=True)
class Data:
    """Centred observations. The two large products of an iteration run in the precision of `Y`."""

    Y: Array  # (T, p), zero in censored rows
    timeline: Timeline

    @cached_property
    def sum_squares(self) -> Array:
        def visit(block: slice) -> Array:
            values = self.Y[:, block].astype(np.float64, copy=False)
            return np.einsum("tp,tp->p", values, values)

        return np.concatenate(list(map_blocks(visit, self.Y.shape[1], 10 * self.Y.size, cached_width(len(self.Y)))))

    @property
    def n_values(self) -> int:
        return self.timeline.n_observed * self.Y.shape[1]


@dataclass(frozen=True)
class Dynamics:
    """x_1 ~ N(pi0, Q) and x_t ~ N(A x_{t-1} + B u_t, Q)."""

    A: Array  # (d, d)
    pi0: Array  # (d,)
    B: Array  # (d, m)
    Q: Array | None = None  # (d, d); None holds it at I

    @property
    def noise(self) -> Array:
        return np.eye(len(self.A)) if self.Q is None else self.Q

    def transformed(self, M: Array) -> "Dynamics":
        """The law of the states x M. Where Q is held at I, M is orthogonal or whitens their innovations."""
        is_orthogonal = np.abs(M.T @ M - np.eye(len(M))).max() < 1e-12  # then exact zeros must stay exact
        back = M if is_orthogonal else np.linalg.inv(M).T
        return Dynamics(M.T @ self.A @ back, self.pi0 @ M, M.T @ self.B, None if self.Q is None else M.T @ self.Q @ M)


@dataclass(frozen=True)
class Emission:
    """y_t ~ N(C x_t, diag(R))."""

    C: Array  # (p, d)
    R: Array  # (p,)


@dataclass(frozen=True)
class Evidence:
    """All that the smoother needs of the voxels: log p(Y | x) = constant + sum_t (h_t·x_t - x_t' J x_t / 2)."""

    J: Array  # (d, d) C' R^-1 C
    H: Array  # (T, d) Y R^-1 C
    constant: float

    @cached_property
    def series(self) -> Array:
        """(T, d) the states as each volume alone gives them, by weighted least squares. No dynamics have a say."""
        return np.linalg.solve(self.J + np.diag(1e-12 * self.J.diagonal() + 1e-300), self.H.T).T

    def scaled(self, scale: Array) -> "Evidence":
        """Return the evidence under the maps C diag(scale)."""
        return Evidence(self.J * np.outer(scale, scale), self.H * scale, self.constant)

    def turned(self, U: Array) -> "Evidence":
        """Return the evidence under the maps C U."""
        return Evidence(U.T @ self.J @ U, self.H @ U, self.constant)


@dataclass(frozen=True)
class Posterior:
    """Smoothed means, and the sums of smoothed covariances that the M-step needs."""

    means: Array  # (T, d)
    cov_observed: Array  # sum of Cov(x_t) over observed volumes
    cov_all: Array  # sum of Cov(x_t) over all volumes
    cov_earlier: Array  # sum of Cov(x_{t-1}) over transitions
    cov_cross: Array  # sum of Cov(x_t, x_{t-1}) over transitions
    loglik: float

    def transformed(self, M: Array) -> "Posterior":
        """The moments of the states x M."""
        names = ("cov_observed", "cov_all", "cov_earlier", "cov_cross")
        return replace(self, means=self.means @ M, **{name: M.T @ getattr(self, name) @ M for name in names})

    def second_moment(self, timeline: Timeline) -> Array:
        """S, the sum of E[x_t x_t'] over observed volumes."""
        seen = self.means[timeline.observed]
        return seen.T @ seen + self.cov_observed


@dataclass(frozen=True)
class Penalties:
    lambda_a: float = 0.0
    lambda_c: float = 0.0
    smoothness: float = 0.0
    penalize_diagonal: bool = False

    def weights(self, d: int, n_inputs: int = 0) -> Array:
        """The L1 weight of each entry of [A B]. B is never penalised."""
        on_A = np.ones((d, d)) if self.penalize_diagonal else 1 - np.eye(d)
        return np.hstack([self.lambda_a * on_A, np.zeros((d, n_inputs))])

    def on_graph(self, A: Array) -> float:
        return float((self.weights(len(A)) * np.abs(A)).sum())

    def on_maps(self, C: Array) -> float:
        return self.lambda_c * float(np.einsum("pd,pd->", C, C, dtype=np.float64)) if self.lambda_c else 0.0


@dataclass(frozen=True)
class Search:
    """The candidates of a penalty, the held-out error of each, and the choice."""

    values: Array
    errors: Array
    chosen: float

    def times(self, factor: float) -> "Search":
        return Search(self.values * factor, self.errors, self.chosen * factor)
