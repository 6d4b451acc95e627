"""The graph of a population: each scan's estimates under one set of controls, averaged over people and tested."""

from collections.abc import Sequence
from typing import Any

from plds_cli.model.core.records import Array
from plds_cli.model.graph.estimates import Estimate, Estimates
from plds_cli.model.population.means import SubjectMeans


class PooledEstimates:
    """The mean of every estimate over people (15), from the scans of `subjects`, which are added in that order."""

    def __init__(self, subjects: Sequence[str]) -> None:
        self._subjects, self._next = subjects, iter(subjects)
        self._correlation = SubjectMeans(subjects)
        self._means: dict[Any, list[SubjectMeans]] = {}  # by the class of each kind, one for each of its fields

    def add(self, estimates: Estimates, fisher_z: Array) -> None:
        """`fisher_z` is (d, d), of the scan's plain correlations."""
        subject = next(self._next)
        self._correlation.add(subject, fisher_z)
        for kind in estimates:
            if type(kind) not in self._means:
                self._means[type(kind)] = [SubjectMeans(self._subjects) for _ in kind]
            for means, estimate in zip(self._means[type(kind)], kind, strict=True):
                means.add(subject, estimate.value)

    def estimates(self) -> Estimates:
        """Return the means, with standard errors from the spread between people."""
        return Estimates(*(kind(*map(_estimate, means)) for kind, means in self._means.items()))

    def correlation(self) -> Estimate:
        return _estimate(self._correlation)


def _estimate(means: SubjectMeans) -> Estimate:
    return Estimate(means.mean, means.error, means.dof)
