"""What is compared between people: each scan's correlations and direct edges.

A node that a scan lacks has NaN in its row and its column.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from plds_cli.model.core.autocorrelation import usable_lags
from plds_cli.model.core.linear_algebra import fisher_z
from plds_cli.model.core.records import Array, PerScan, Progress, no_progress
from plds_cli.model.graph.bias import lagged_bias
from plds_cli.model.graph.controls import Controls, Moments, choose_controls
from plds_cli.model.graph.estimates import Estimate, Estimates
from plds_cli.model.graph.lags import OWN_LAGS, LagMatrix, TimeCourses
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.graph.scan import estimate_edges
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.threads import map_ahead

# Past this many values a study keeps three digits of each, which is a thousandth of how much people differ.
MOST_FLOAT32_VALUES = 2**22
# Small scans go to a worker together, up to this many pairs of nodes and this many scans.
BATCH_PAIRS, MOST_BATCHED = 2**16, 16
# Fisher's z of a correlation of exactly 1 would be infinite.
MOST_CORRELATION = 1 - 1e-7


@dataclass(frozen=True)
class Connectomes:
    """A row for each scan, in half precision if the study is large. Pairs are in the order of `edge_indices`."""

    correlations: Array  # (scans, pairs) Fisher's z
    edges: Array  # (scans, 3 × pairs) the rows of `graph.tsv`: lagged weights, then same-volume ones as Fisher's z
    innovations: Array  # (scans, pairs) Fisher's z of the innovations' correlation, which checks a same-volume edge
    noise: Array  # (scans,) one minus the median node's correlation with its previous volume
    halves: Array | None = None  # (scans, 2, pairs) the correlations of each half; release 0.3 did not keep them

    def mapped(self, function: Callable[[Array], Array]) -> "Connectomes":
        return Connectomes(**{name: function(values) for name, values in vars(self).items() if values is not None})

    def of_nodes(self, kept: Array) -> "Connectomes":
        """Return the values between the nodes that are `kept`, which are (d,) flags."""
        ordered, pairs = (
            np.logical_and(*(kept[end] for end in edge_indices(len(kept), symmetric))) for symmetric in (False, True)
        )
        halves = None if self.halves is None else self.halves[:, :, pairs]
        return Connectomes(
            self.correlations[:, pairs],
            self.edges[:, np.r_[ordered, pairs]],
            self.innovations[:, pairs],
            self.noise,
            halves,
        )

    def without_length(self, linear: bool) -> Array:
        """Return the `correlations`, less the bias that follows a scan's length, by the jackknife (16a).

        No one value is unbiased on every scale: with `linear` it is r, and otherwise Fisher's z. Both are given as z.
        """
        if self.halves is None:
            return self.correlations
        result = np.empty(self.correlations.shape, self.correlations.dtype)
        for k, rows in enumerate(zip(self.correlations, self.halves, strict=True)):
            whole, halves = ((np.tanh if linear else np.positive)(each.astype(float)) for each in rows)
            value = 2 * whole - halves.mean(axis=0)
            result[k] = np.arctanh(np.clip(value, -MOST_CORRELATION, MOST_CORRELATION)) if linear else value
        return result


def _fisher_z(courses: TimeCourses) -> Array:
    """Return (d, d), Fisher's z of the plain correlations of the observed volumes."""
    seen = courses.values[courses.timeline.observed]
    return fisher_z(seen - seen.mean(axis=0), MOST_CORRELATION)


def _noise(courses: TimeCourses) -> float:
    rows, variances = courses.timeline.pairs, courses.values[courses.timeline.observed].var(axis=0)
    steps = np.square(courses.values[rows] - courses.values[rows - 1]).sum(axis=0) / max(2 * len(rows), 1)
    return float(np.median(steps[variances > 0] / variances[variances > 0]))


def _measure(lags: int, controls: Controls, courses: TimeCourses) -> tuple[Estimates, Array, list[Array], float]:
    """Return a scan's estimates, the bias that they have lost, its correlations and its halves', and its noise.

    The errors are left behind, as a study's come from the spread between people.
    """
    scan = LagMatrix.of(courses, lags)
    bias = lagged_bias(courses, scan, controls.past)
    whole: Any = estimate_edges(scan, controls, bias, errors=False)
    estimates = Estimates(*(type(kind)(*(Estimate(each.value) for each in kind)) for kind in whole))
    correlations = [_fisher_z(each) for each in (courses, *(half for _, half in courses.halves()))]
    return estimates, bias.value, correlations, _noise(courses)


def _measure_each(lags: int, controls: Controls, scans: list[TimeCourses]) -> list[Any]:
    return [_measure(lags, controls, scan) for scan in scans]


def _moments(lags: int, scans: list[TimeCourses]) -> Moments:
    return reduce(Moments.joined, (Moments.of(LagMatrix.of(scan, lags)) for scan in scans))


def _batches(scans: Iterable[TimeCourses]) -> Iterator[list[TimeCourses]]:
    """Yield the scans in lists that are each worth a worker's while. Their sums do not depend on the workers."""
    rest = iter(scans)
    for first in rest:
        yield [first, *islice(rest, min(BATCH_PAIRS // first.values.shape[1] ** 2, MOST_BATCHED - 1))]


def connectomes_of(
    scans: PerScan[TimeCourses],
    progress: Progress = no_progress,
    pooled: PooledEstimates | None = None,
    mapper: Callable[..., Iterable[Any]] = map_ahead,
) -> Connectomes:
    """Return each scan's values, under the lags and controls of the whole study, and add them to `pooled`.

    `mapper` calls a function on each list of scans, wherever it likes, and yields the results in order.
    """

    def announced() -> Iterator[TimeCourses]:
        for done, scan in enumerate(scans, start=1):
            progress("Choosing controls", done, len(scans))
            yield scan

    lags = usable_lags([scan.timeline for scan in scans], OWN_LAGS)
    is_small = next(iter(scans)).values.shape[1] ** 2 <= BATCH_PAIRS  # or its moments are too large to send back
    controls = choose_controls((mapper if is_small else map_ahead)(partial(_moments, lags), _batches(announced())))
    ordered, pairs = (edge_indices(len(controls.past), symmetric) for symmetric in (False, True))
    count = len(pairs[0])
    dtype = np.float32 if 7 * count * len(scans) <= MOST_FLOAT32_VALUES else np.float16
    correlations, edges, innovations = (np.empty((len(scans), width), dtype) for width in (count, 3 * count, count))
    halves = np.empty((len(scans), 2, count), dtype)
    kept = Connectomes(correlations, edges, innovations, np.empty(len(scans), np.float32), halves)

    measured = chain.from_iterable(mapper(partial(_measure_each, lags, controls), _batches(scans)))
    for k, (estimates, bias, (z, *of_halves), noise) in enumerate(measured):
        lagged, instant = estimates.lagged.coefficient.value, estimates.instant.partial_correlation.value
        kept.correlations[k], kept.noise[k] = z[pairs], noise
        kept.edges[k] = np.r_[lagged[ordered], instant[pairs]]
        kept.innovations[k] = estimates.instant.innovation_correlation.value[pairs]
        halves[k] = [half[pairs] for half in of_halves]
        if pooled:
            pooled.add(estimates, z, bias)
        progress("Edges", k + 1, len(scans))
    return kept
