"""What a population has, with subjects as the random effect. A subject's scans are averaged, and count as one."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.graph.direction import likely_order
from plds_cli.model.graph.instant import given_third_nodes
from plds_cli.model.graph.records import Edges, Graph, family, normal_score


class SubjectMeans:
    """The mean over subjects and its standard error, from scans taken one at a time, in any order.

    A subject is held only until its last scan has come. NaN marks a value that a scan does not have.
    """

    def __init__(self, subjects: Sequence[str]) -> None:
        self._waiting = Counter(subjects)
        self._open: dict[str, tuple[Any, Any]] = {}
        self.count: Any = 0
        self._sum: Any = 0.0
        self._squares: Any = 0.0

    def add(self, subject: str, values: Array) -> None:
        total, count = self._open.pop(subject, (0.0, 0))
        total, count = total + np.nan_to_num(values).astype(np.float64), count + np.isfinite(values)
        self._waiting[subject] -= 1
        if self._waiting[subject]:
            self._open[subject] = total, count
            return
        mean = total / np.maximum(count, 1)
        self.count, self._sum, self._squares = self.count + (count > 0), self._sum + mean, self._squares + mean**2

    @property
    def mean(self) -> Array:
        return np.asarray(self._sum / np.where(self.count > 0, self.count, np.nan))

    @property
    def freedom(self) -> Array:
        return np.where(self.count > 1, self.count - 1.0, np.nan)

    @property
    def error(self) -> Array:
        variance = np.maximum(self._squares - self._sum * self.mean, 1e-14 * self._squares + 1e-300) / self.freedom
        return np.sqrt(variance / np.maximum(self.count, 1))

    @property
    def z(self) -> Array:
        return normal_score(self.mean / self.error, self.freedom)


def comparable(lagged: Array, instant: Array) -> Array:
    """(2, d, d) the lagged and the same-volume weights, the latter as Fisher's z, on which they can be averaged."""
    return np.stack([lagged, np.arctanh(instant)])


def edge_values(lagged: Array, instant: Array) -> Array:
    """Those weights as a row: the lagged edges, then the same-volume ones, each in the order of `family`."""
    kinds = enumerate(comparable(lagged, instant))
    return np.concatenate([own[family(len(own), kind == 1)] for kind, own in kinds]).astype(np.float32)


def pooled_parts(graph: Graph) -> Array:
    """What `population_graph` needs of each scan."""
    return np.stack(
        [*comparable(graph.lagged.weight, graph.instant.weight), graph.lagged.least, graph.skew, graph.doubtful]
    )


def population_graph(parts: SubjectMeans, fdr: float) -> Graph:
    """A one-sample t-test of each edge, with the allowances of a single scan's tests."""
    (lagged, instant, least, _, doubtful), error, freedom, z = parts.mean, parts.error, parts.freedom, parts.z
    rival = given_third_nodes(instant, z[1] * (1 - np.eye(len(instant))))
    together = Edges.tested(instant, rival, error[1], freedom[1], symmetric=True).mapped(np.tanh)
    scores, distrusted = np.nan_to_num(z[3]), doubtful > 0.5
    order = likely_order(scores, distrusted, together.z)
    return Graph(
        Edges.tested(lagged, least, error[0], freedom[0], symmetric=False), together, order, fdr, scores, distrusted
    )
