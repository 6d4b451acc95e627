"""The graph of a population: each scan's estimates under one set of controls, averaged over people and tested."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.controls import choose_controls
from plds_cli.model.graph.estimates import Estimate, Estimates
from plds_cli.model.graph.lags import LagMatrix, TimeCourses, usable_lags
from plds_cli.model.graph.records import edge_indices
from plds_cli.model.graph.scan import estimate_edges
from plds_cli.model.population.means import SubjectMeans


def study_estimates(scans: Iterable[TimeCourses]) -> Iterator[Estimates]:
    """Yield each scan's estimates, under the lags and controls of the whole study. `scans` is gone over three times."""
    lags = usable_lags([scan.timeline for scan in scans])
    controls = choose_controls(LagMatrix.of(scan, lags) for scan in scans)
    return (estimate_edges(LagMatrix.of(scan, lags), controls) for scan in scans)


def edge_weights(estimates: Estimates) -> Array:
    """Return the weights in the order of the rows of `graph.tsv`. The same-volume ones are Fisher's z."""
    lagged, instant = estimates.lagged.coefficient.value, estimates.instant.partial_correlation.value
    d = len(lagged)
    return np.r_[lagged[edge_indices(d, False)], instant[edge_indices(d, True)]].astype(np.float32)


class PooledEstimates:
    """The mean of every estimate over people (15), from scans that are added one at a time."""

    def __init__(self, subjects: Sequence[str]) -> None:
        self._subjects = subjects
        self._means: dict[Any, list[SubjectMeans]] = {}  # by the class of each kind, one for each of its fields

    def add(self, subject: str, estimates: Estimates) -> None:
        for kind in estimates:
            if type(kind) not in self._means:
                self._means[type(kind)] = [SubjectMeans(self._subjects) for _ in kind]
            for means, estimate in zip(self._means[type(kind)], kind, strict=True):
                means.add(subject, estimate.value)

    def estimates(self) -> Estimates:
        """Return the means, with standard errors from the spread between people."""
        kinds = self._means.items()
        return Estimates(*(kind(*(Estimate(m.mean, m.error, m.dof) for m in means)) for kind, means in kinds))
