"""The graph of a population: each scan's estimates under one set of controls, averaged over people and tested."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array, PerScan
from plds_cli.model.graph.estimates import Estimate, Estimates, Lagged
from plds_cli.model.graph.records import Graph
from plds_cli.model.graph.testing import tested_graph
from plds_cli.model.population.means import SubjectMeans
from plds_cli.model.population.weights import shrunk_log_variances

FEWEST_EFFECTIVE = 2  # people; weights that leave fewer allow no test
SPREAD_CONFIDENCE = 0.9  # higher than one scan's, as a study that has any skew to go by shows it clearly
# The bias (4a) rests on each node's autoregression, which a scan pins down poorly where the node is slow. In thousands
# of simulated scans it is off by about this share of itself, in either direction, which no study averages away.
BIAS_ERROR = 0.25


class PooledEstimates:
    """The mean of every estimate over people (15), from the scans of `subjects`, which are added in that order."""

    def __init__(self, subjects: Sequence[str], new_list: Callable[[], PerScan[Array]] = list) -> None:
        self._subjects = subjects
        self._correlation, self._lagged = SubjectMeans(subjects), [new_list() for _ in Lagged._fields]
        self._biases = new_list()
        self._means: dict[Any, list[SubjectMeans]] = {}  # by the class of each other kind, one for each of its fields

    def add(self, estimates: Estimates, fisher_z: Array, bias: Array) -> None:
        """`fisher_z` is (d, d), of the scan's plain correlations, and `bias` is what its lagged weights have lost."""
        subject = self._subjects[len(self._lagged[0])]
        self._correlation.add(subject, fisher_z)
        self._biases.append(bias.astype(np.float32))
        for kept, estimate in zip(self._lagged, estimates.lagged, strict=True):
            kept.append(np.where(np.eye(len(fisher_z)), np.nan, estimate.value).astype(np.float32))
        for kind in estimates[1:]:
            if type(kind) not in self._means:
                self._means[type(kind)] = [SubjectMeans(self._subjects) for _ in kind]
            for means, estimate in zip(self._means[type(kind)], kind, strict=True):
                means.add(subject, estimate.value)

    def estimates(self) -> Estimates:
        """Return the means, with standard errors from the spread between people, and from the bias (15a)."""
        (plain, weights), (given, _) = (_weighted_means(self._subjects, kept) for kept in self._lagged)
        doubt = BIAS_ERROR * SubjectMeans.of(self._subjects, self._biases, weights).mean
        lagged = Lagged(Estimate(plain.mean, np.hypot(plain.error, doubt), plain.dof), _estimate(given))
        return Estimates(lagged, *(kind(*map(_estimate, means)) for kind, means in self._means.items()))

    def graph(self, fdr: float, overlap: Array | None = None, same_data: bool = True) -> Graph:
        return tested_graph(self.estimates(), fdr, overlap, same_data, SPREAD_CONFIDENCE)

    def correlation(self) -> Estimate:
        return _estimate(self._correlation)


def _estimate(means: SubjectMeans) -> Estimate:
    return Estimate(means.mean, means.error, means.dof)


def _weighted_means(subjects: Sequence[str], scans: Iterable[Array]) -> tuple[SubjectMeans, dict[str, float]]:
    """Return the means, and each person's weight in them: one over their variance over all the edges, as in (18).

    A short band-passed scan has hardly more dimensions than controls, and its lagged weights can be a hundred times as
    variable as the others'.
    """
    people, of_scan = np.unique(subjects, return_inverse=True)
    centre: Any = 0.0
    for _ in range(2):  # the first round finds a mean that the wildest scans do not move
        squares = np.array([(np.nansum(np.square(scan - centre)), np.isfinite(scan).sum()) for scan in scans])
        sums, counts = (np.bincount(of_scan, each) for each in squares.T)
        log_variances, known = np.zeros(len(people)), sums > 0
        if known.sum() > 1:
            # The edges of one target share their errors, so there are only as many independent ones as nodes.
            log_variances[known] = shrunk_log_variances(
                np.log(sums[known] / counts[known]), np.sqrt(squares[:, 1].max())
            )
        weights = np.exp(-log_variances)
        if weights.sum() ** 2 < FEWEST_EFFECTIVE * (weights @ weights):
            weights[:] = 1
        by_person = dict(zip(people.tolist(), weights, strict=True))
        means = SubjectMeans.of(subjects, scans, by_person)
        centre = np.nan_to_num(means.mean)
    return means, by_person
