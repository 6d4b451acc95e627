"""Means over people, with subjects as the random effect. A subject's scans are averaged, and count as one."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from plds_cli.model.core.records import Array
from plds_cli.model.core.significance import t_to_z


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
    def dof(self) -> Array:
        return np.where(self.count > 1, self.count - 1.0, np.nan)

    @property
    def error(self) -> Array:
        variance = np.maximum(self._squares - self._sum * self.mean, 1e-14 * self._squares + 1e-300) / self.dof
        return np.sqrt(variance / np.maximum(self.count, 1))

    @property
    def z(self) -> Array:
        return t_to_z(self.mean / self.error, self.dof)
