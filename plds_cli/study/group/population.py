"""Gather a group's finished scans, one at a time, into what is said of the population."""

from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.inputs.spaces import lattice
from plds_cli.model.comparison.retest import has_retest, icc
from plds_cli.model.core.records import Array
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.graph.overlap import map_overlap
from plds_cli.model.graph.records import Edges
from plds_cli.model.graph.testing import tested_correlations
from plds_cli.model.population.connectomes import connectomes_of
from plds_cli.model.population.graph import PooledEstimates
from plds_cli.model.population.means import SubjectMeans
from plds_cli.results import names
from plds_cli.results.cohort import Population
from plds_cli.results.disk_list import DiskList
from plds_cli.results.measures import Measures, Outside, RowFile
from plds_cli.results.study import Outcome
from plds_cli.study.entries import Entry
from plds_cli.study.group.finishing import Finished, Frame, placed

FEW_SUBJECTS = 5


class Gathering:
    """With `light`, each scan's moments and own maps go into the group's `folder` as they come."""

    def __init__(self, frame: Frame, subjects: list[str], folder: Path, light: bool) -> None:
        self.frame, self.subjects, self.light = frame, subjects, light
        self.rows, self.entries, self._records = list[Outcome](), DiskList[Entry](), list[dict[str, Any]]()
        self._courses, self._maps = DiskList[TimeCourses](), SubjectMeans(subjects)
        self._moments = RowFile(folder, names.MOMENTS, len(subjects), np.float16)
        self._own_maps = RowFile(folder, names.OWN_MAPS, len(subjects), np.float32)
        self._scales, self._outside = list[Array](), list[Outside]()
        self._common, self._background = frame.voxels.index, list[Array]()
        self._z: Any = 0.0
        self._votes: Any = 0.0

    def add(self, scan: Finished) -> None:
        subject = self.subjects[len(self.rows)]
        self.rows.append(scan.row)
        self._records.append(scan.record)
        self.entries.append(scan.entry)
        self._courses.append(scan.courses)
        self._votes = self._votes + np.nan_to_num(scan.artefacts - 0.5)
        self._background += [scan.background] if scan.background is not None and not self._background else []
        self._common = np.intersect1d(self._common, scan.index[:0] if scan.own_maps is None else scan.index, True)
        if scan.own_maps is not None and scan.zmaps is not None:
            self._maps.add(subject, scan.own_maps)
            self._z = self._z + np.nan_to_num(scan.zmaps)
        if self.light:
            self._keep(scan)

    def _keep(self, scan: Finished) -> None:
        """The moments are kept as correlations, for which half precision is enough."""
        assert scan.entry.moments is not None
        d, sd = len(self.frame.names), np.sqrt(scan.entry.moments[0].diagonal())
        self._moments.append(placed(scan.entry.moments / np.outer(sd, sd), (2, d, d), slice(None), *[scan.columns] * 2))
        self._scales.append(placed(sd, (d,), scan.columns))
        if scan.own_maps is not None:
            self._own_maps.append(scan.own_maps)
        if outside := scan.entry.outside:
            self._outside.append(Outside(outside.index, outside.C, outside.R))

    def _zmaps(self, correlations: Edges) -> Array:
        """Return the group's z-maps. A table's columns have no maps, so theirs are the z of their correlations."""
        if np.any(self._maps.count):
            return self._maps.z if len(set(self.subjects)) > 1 else self._z / np.sqrt(len(self.rows))
        z, nodes = np.nan_to_num(correlations.z), self.frame.nodes
        np.fill_diagonal(z, max(np.abs(z).max(), 1))
        return z if nodes is None else (nodes.maps != 0) @ z

    def population(self, C: Array, fdr: float) -> Population:
        if (people := len(set(self.subjects))) < FEW_SUBJECTS:
            log.warn(
                f"The group has {people} subject(s), so its graph and z-maps can show little of a population."
                + " Its edges are not tested, and its z-maps are of this one person." * (people == 1)
            )
        voxels = self.frame.voxels
        pooled = PooledEstimates(self.subjects, DiskList)
        connectomes = connectomes_of(self._courses, log.progress, pooled)
        correlations, retest = tested_correlations(pooled.correlation()), has_retest(self.subjects)
        return Population(
            graph=pooled.graph(fdr, map_overlap(C, lattice(voxels.space, voxels.index))),
            correlations=correlations,
            connectomes=connectomes,
            zmaps=np.nan_to_num(self._zmaps(correlations)),
            icc=icc(connectomes.edges, self.subjects) if retest else None,
            correlation_icc=icc(connectomes.correlations, self.subjects) if retest else None,
            artefacts=self._votes > 0,
            subjects=self.subjects,
        )

    def measures(self, C: Array) -> Measures:
        frame = self.frame
        return Measures(
            nodes=tuple(frame.names),
            frame=frame.key,
            light=self.light,
            voxels=frame.voxels,
            C=C,
            artefacts=self._votes > 0,
            common=self._common,
            records=self._records,
            background=self._background[0] if self._background else None,
            atlas_labels=frame.nodes.labels if frame.nodes else (),
            scales=np.array(self._scales) if self.light else None,
            outside=self._outside,
            jackknifed=True,
        )
