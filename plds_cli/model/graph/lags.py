"""A scan's time courses beside their own past, which is all that the estimators of edges see of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from plds_cli.model.core.autocorrelation import Bartlett, with_past
from plds_cli.model.core.linear_algebra import orthonormal, unit_columns
from plds_cli.model.core.records import Array, Timeline

# A haemodynamic response is not an AR(1), and what one lag of the target leaves over is picked up from other nodes.
OWN_LAGS = 3


@dataclass(frozen=True)
class TimeCourses:
    """The nodes of one scan. They must owe nothing to A, or their edges would confirm it."""

    values: Array  # (T, d); a node that the scan lacks is constant
    timeline: Timeline
    removed: Array  # (T, k) an orthonormal basis of the regressors that cleaning took out, zero in censored rows

    @classmethod
    def of(cls, values: Array, timeline: Timeline, designs: Sequence[Array] = ()) -> Self:
        """Return those of a scan that was cleaned of `designs`, one for each run, or else of its mean."""
        design = scipy.linalg.block_diag(*designs) if designs else np.ones((len(values), 1))
        return cls(values, timeline, orthonormal(unit_columns(design * timeline.observed[:, None])))

    def cleaned(self, series: Array) -> Array:
        """Return other series of (..., T, d) after this scan's censoring and cleaning."""
        return np.asarray(series * self.timeline.observed[:, None] - self.removed @ (self.removed.T @ series))

    def placed(self, columns: Array, d: int) -> "TimeCourses":
        """Return them as these `columns` of a study's d nodes."""
        values = np.zeros((len(self.values), d))
        values[:, columns] = self.values
        return replace(self, values=values)

    def without(self, regressors: Array) -> "TimeCourses":
        """Return them as if cleaning had taken out these (T, k) too."""
        if not regressors.size:
            return self
        more = orthonormal(self.cleaned(unit_columns(regressors)))
        wider = replace(self, removed=np.hstack([self.removed, more]))
        return replace(wider, values=wider.cleaned(self.values))

    def halves(self) -> list[tuple[slice, "TimeCourses"]]:
        """Return the rows of two halves of the observed volumes, and each less its trend if the whole lost one."""
        seen, halves = np.flatnonzero(self.timeline.observed), []
        for start, stop in ((0, seen[len(seen) // 2]), (seen[len(seen) // 2], len(self.values))):
            half = TimeCourses.of(self.values[start:stop], self.timeline.part(start, stop))
            half = half.without(np.arange(start, stop)[:, None]) if self.removed.shape[1] > 1 else half
            halves.append((slice(start, stop), half))
        return halves


def shifted(values: Array, lags: int) -> Array:
    """Return the columns now, one volume ago, and so on. The first rows wrap around to the last."""
    rows = (np.arange(len(values))[:, None] - np.arange(lags + 1)) % len(values)
    return values.take(rows, axis=0).reshape(len(values), -1)


@dataclass(frozen=True)
class LagMatrix:
    """Standardised time courses, less their regression on the known inputs. Column k·d + i is node i, k volumes ago."""

    columns: Array  # (T, (lags + 1) d), zero in the rows that are not counted
    counted: Array  # (T,) True where a volume and its lags are all observed, and in one run
    d: int
    n_free: int  # the counted rows, less the regressors that were taken out

    @classmethod
    def of(cls, courses: TimeCourses, lags: int) -> Self:
        timeline = courses.timeline
        seen, counted = courses.values[timeline.observed], with_past(timeline, lags)
        sd = seen.std(axis=0)
        standardised = (courses.values - seen.mean(axis=0)) / np.where(sd > 0, sd, np.inf)
        columns = shifted(standardised.astype(np.float64, copy=False), lags)
        columns[~counted] = 0

        # The inputs enter with their own past, as no node follows a task exactly as it is modelled.
        known = np.column_stack([np.ones(len(counted)), shifted(timeline.inputs, OWN_LAGS)]) * counted[:, None]
        basis = orthonormal(unit_columns(known))
        n_inputs = max(basis.shape[1] - 1, 0)  # the mean is among the regressors of cleaning
        n_free = int(counted.sum()) - courses.removed.shape[1] - n_inputs
        columns -= np.dot(basis, basis.T @ columns)
        return cls(columns, counted, len(sd), n_free)

    @property
    def lags(self) -> int:
        return self.columns.shape[1] // self.d - 1

    @property
    def present(self) -> Array:
        return self.columns[:, : self.d]

    @property
    def previous(self) -> Array:
        return self.columns[:, self.d : 2 * self.d]

    @cached_property
    def gram(self) -> Array:
        return self.columns.T @ self.columns

    def residuals(self, controls: Array, coefficients: Array) -> Array:
        """Return (T, d), what each node's regression on its `controls` leaves of it. Both arguments are (d, k)."""
        weights = np.zeros((self.columns.shape[1] + 1, self.d))  # the last row takes the padding, -1
        weights[controls, np.arange(self.d)[:, None]] = coefficients
        used = min(int(controls.max(initial=0)) + 1, 2 * self.d)
        fitted = self.columns[:, :used] @ weights[:used]
        for start in range(2 * self.d, self.columns.shape[1], self.d):  # of the older lags, a node has only its own
            fitted += self.columns[:, start : start + self.d] * weights[start : start + self.d].diagonal()
        return self.present - fitted

    @cached_property
    def bartlett(self) -> Bartlett:
        return Bartlett(self.counted)

    @cached_property
    def profile(self) -> Array:
        """The autocorrelations of the time courses, as `Bartlett.profile` gives them."""
        return self.bartlett.profile(self.present)

    def effective_n(self, first: Array, second: Array) -> Array:
        """Return the effective sample size (2) for each column of one profile with each of another."""
        return self.n_free / Bartlett.factor(first, second)

    def own_effective_n(self, profile: Array) -> Array:
        """Return (2) for each column of a profile, with an independent series of the same spectrum."""
        return self.n_free / Bartlett.own_factor(profile)
