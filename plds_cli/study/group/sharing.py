"""Fit what the scans of a group share: the number of networks, and their maps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.nodes import COLUMNS
from plds_cli.inputs.masks.positions import geometry
from plds_cli.model.cohort.estimator import CohortEstimate, Start, estimate_cohort, estimate_cohort_on_nodes
from plds_cli.model.cohort.problem import ScanParameters, Study
from plds_cli.model.core.records import Array, Data
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.stages import Trace
from plds_cli.model.selection.dimension import Dimension, group_dimension, spread_evenly
from plds_cli.options.commands import GroupOptions
from plds_cli.options.groups import AUTO
from plds_cli.results import names
from plds_cli.results.disk_list import DiskList
from plds_cli.results.maps import MapWriter
from plds_cli.steps.choose import voxel_lattice, warn_of_noise
from plds_cli.steps.nodes import GivenNodes, frame_of, given_nodes
from plds_cli.study.group.reading import CachedScan, Scans, all_or_none
from plds_cli.study.workers import Workers


@dataclass(frozen=True)
class SharedMaps:
    voxels: MapWriter
    names: list[str]  # of the nodes
    C: Array  # (p, d)
    frame: str  # the hash by which fits are known to have these nodes
    nodes: GivenNodes | None
    trace: Trace | None  # None where nothing was fitted
    scree: Dimension | None  # None for given nodes

    @property
    def above_noise(self) -> int | None:
        return self.scree.above_noise if self.scree else None


def _start(scan: CachedScan) -> None:
    scan.start()


def _dimension(scans: Scans) -> Dimension:
    given, data = scans.kept[0].job.options.dim, [scan.data for scan in scans.kept]
    return group_dimension(data, geometry(scans.voxels.space, scans.voxels.index), None if given == AUTO else given)


def _with_dimension(scans: Scans, scree: Dimension, workers: Workers) -> Scans:
    """Return the scans, each with its start at the group's d, less any that are too short for it."""
    log.info(f"Chose d = {scree.dim} for all {len(scans.kept)} scans together, from {scree.reason}. Set it with -d.")
    sized = [replace(scan, job=scan.job.with_dim(scree.dim)) for scan in scans.kept]
    errors = [(scan, error) for scan, error in zip(sized, workers.map(_start, sized), strict=True)]
    short = [scan.job.failed(error) for scan, error in errors if isinstance(error, PldsError)]
    return scans.narrowed([scan for scan, error in errors if error is None], short)


def _with_data(function: Callable[[Data, Any], Any], task: tuple[CachedScan, Any]) -> Any:
    return function(task[0].data(), task[1])


def _study(kept: list[CachedScan], workers: Workers) -> Study:
    def map_scans(function: Callable[[Data, Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        results = workers.map(partial(_with_data, function), zip(kept, arguments, strict=True))
        return all_or_none(kept, results, "Estimating")

    return Study(map_scans, DiskList)


def _estimate_on_nodes(scans: Scans, nodes: GivenNodes, workers: Workers) -> CohortEstimate:
    kept, voxels, options = scans.kept, scans.voxels, scans.kept[0].job.options
    voxel_lattice("each scan", voxels.space, voxels.index, options)  # for what it says of --smoothness
    rows = (np.searchsorted(voxels.index, scan.index()) for scan in kept)
    return estimate_cohort_on_nodes(_study(kept, workers), rows, nodes.maps, Settings.of(options))


def _estimate(scans: Scans, workers: Workers) -> tuple[Scans, CohortEstimate, Dimension]:
    """Return the scans that are long enough for d, their fit, and the record of d."""
    voxels, is_auto = scans.voxels, scans.kept[0].job.options.dim == AUTO
    some = Scans(list(spread_evenly(scans.kept)), voxels, [])
    judged = partial(_dimension, some) if is_auto else workers.later(_dimension, some)

    @cache
    def scree() -> Dimension:
        dimension: Dimension = judged()
        warn_of_noise("The group", dimension.dim, dimension.above_noise)
        return dimension

    def starts() -> Iterator[Start]:
        yield from (scan.start() for scan in scans.kept)
        scree()  # a given d is judged while these are merged

    if is_auto:
        scans = _with_dimension(scans, scree(), workers)
    options = scans.kept[0].job.options
    study, shape = _study(scans.kept, workers), (len(scans.kept), len(voxels.index), options.dim)
    lattice = voxel_lattice("each scan", voxels.space, voxels.index, options)
    return scans, estimate_cohort(study, starts(), shape, Settings.of(options), lattice, log.progress), scree()


def fit_shared(
    scans: Scans, options: GroupOptions, workers: Workers
) -> tuple[Scans, SharedMaps, Iterable[ScanParameters | None]]:
    """Return the scans that could be used, their shared maps, and each one's dynamics and noise under those.

    A table's columns are their own time courses. So with `--light`, which writes no dynamics, they need no fit.
    """
    voxels = scans.voxels
    nodes = given_nodes("the study", voxels.space, voxels.index, options)
    if nodes and options.light and options.nodes == COLUMNS:
        shared = SharedMaps(voxels, list(nodes.names), np.eye(len(nodes.names)), nodes.frame, nodes, None, None)
        return scans, shared, [None] * len(scans.kept)
    if nodes:
        cohort, scree = _estimate_on_nodes(scans, nodes, workers), None
    else:
        scans, cohort, scree = _estimate(scans, workers)
    C = cohort.shared.C
    labels, frame = (list(nodes.names), nodes.frame) if nodes else (names.networks(C.shape[1]), frame_of(C))
    return scans, SharedMaps(voxels, labels, C, frame, nodes, cohort.trace, scree), cohort.scans
