"""Gather a group's finished fits, one at a time, into what is said of the population."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.model.comparison.retest import has_retest, icc
from plds_cli.model.core.records import Array
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.testing import tested_correlations, tested_graph
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import SubjectMeans
from plds_cli.results.cohort import Population
from plds_cli.results.shelf import Shelf
from plds_cli.results.study import Outcome
from plds_cli.study.entries import Entry

FEW_SUBJECTS = 5


@dataclass(frozen=True)
class Finished:
    """What a worker hands back of one scan, on the study's elements and nodes. Those that it lacks are NaN."""

    row: Outcome
    courses: TimeCourses
    zmaps: Array
    own_maps: Array | None
    artefacts: Array
    entry: Entry


def subject_of(name: str, subject: str | None) -> str:
    """A scan whose subject is unknown counts as a person of its own."""
    return subject or name


class Gathering:
    def __init__(self, subjects: list[str]) -> None:
        self.subjects, self.rows, self.entries = subjects, list[Outcome](), Shelf[Entry]()
        self._courses, self._maps = Shelf[TimeCourses](), SubjectMeans(subjects)
        self._z: Any = 0.0
        self._votes: Any = 0.0

    def add(self, scan: Finished) -> None:
        subject = self.subjects[len(self.rows)]
        self.rows.append(scan.row)
        self.entries.append(scan.entry)
        self._courses.append(scan.courses)
        if scan.own_maps is not None:
            self._maps.add(subject, scan.own_maps)
        self._z = self._z + np.nan_to_num(scan.zmaps)
        self._votes = self._votes + np.nan_to_num(scan.artefacts - 0.5)

    def population(self, fdr: float) -> Population:
        people, count = len(set(self.subjects)), len(self.rows)
        if people < FEW_SUBJECTS:
            log.warn(
                f"The group has {people} subject(s), so its graph and z-maps can show little of a population."
                + " Its edges are not tested, and its z-maps are of this one person." * (people == 1)
            )
        zmaps = self._maps.z if people > 1 and np.any(self._maps.count) else self._z / np.sqrt(count)
        pooled = PooledEstimates(self.subjects)
        connectomes = connectomes_of(self._courses, log.progress, pooled)
        retest = has_retest(self.subjects)
        return Population(
            graph=tested_graph(pooled.estimates(), fdr),
            correlations=tested_correlations(pooled.correlation()),
            connectomes=connectomes,
            zmaps=np.nan_to_num(zmaps),
            icc=icc(connectomes.edges, self.subjects) if retest else None,
            correlation_icc=icc(connectomes.correlations, self.subjects) if retest else None,
            artefacts=self._votes > 0,
            subjects=self.subjects,
        )
