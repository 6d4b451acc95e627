"""Fit what the scans of a group share: the number of networks, and their maps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.inputs.masks.nodes import COLUMNS
from plds_cli.inputs.masks.positions import geometry, neighbours_of
from plds_cli.inputs.spaces import is_image, lattice
from plds_cli.model.cohort.estimator import (
    CohortEstimate,
    Start,
    estimate_cohort,
    estimate_cohort_on_nodes,
    principal_of,
)
from plds_cli.model.cohort.problem import ScanParameters, Study
from plds_cli.model.core.neighbours import Neighbours
from plds_cli.model.core.records import Array, Data
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.stages import Trace
from plds_cli.model.networks.chance import Noise, independent_volumes
from plds_cli.model.networks.reliability import Repeats, every_few, group_halves
from plds_cli.model.selection.dimension import Dimension, group_dimension, spread_evenly
from plds_cli.model.sparse_maps import MapSearch, Reduced, group_maps
from plds_cli.options.commands import GroupOptions
from plds_cli.options.groups import AUTO
from plds_cli.results import names
from plds_cli.results.disk_list import DiskList
from plds_cli.results.maps import MapWriter
from plds_cli.steps.choose import check_grid_options, warn_of_noise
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
    repeats: Repeats | None = None  # likewise
    neighbours: Neighbours | None = None
    blur: float | None = None  # in mm, where sparse maps were estimated

    @property
    def sparse(self) -> bool:
        return self.nodes.sparse if self.nodes else self.blur is not None

    @property
    def above_noise(self) -> int | None:
        return self.scree.above_noise if self.scree else None


# The scans that are long enough for d, their fit, how its maps repeat, and the blur of sparse ones.
_Estimate = tuple[Scans, CohortEstimate, Repeats, float | None]


def _dimension(scans: Scans) -> Dimension:
    given, data = scans.kept[0].job.options.dim, [scan.data for scan in scans.kept]
    return group_dimension(data, geometry(scans.voxels.space, scans.voxels.index), None if given == AUTO else given)


def _prepare(reduce: Callable[[Data], Any], scan: CachedScan) -> None:
    scan.keep(reduce(scan.data()))


def _prepared(scans: Scans, reduce: Callable[[Data], Any], workers: Workers) -> Scans:
    """Return the scans with their principal components stored, less any that are too short for d."""
    kept, short = [], []
    for done, (scan, error) in enumerate(
        zip(scans.kept, workers.map(partial(_prepare, reduce), scans.kept), strict=True), start=1
    ):
        log.progress("Reducing", done, len(scans.kept))
        if error:
            short.append(scan.job.failed(error))
        else:
            kept.append(scan)
    return scans.narrowed(kept, short)


def _with_data(function: Callable[[Data, Any], Any], task: tuple[CachedScan, Any]) -> Any:
    return function(task[0].data(), task[1])


def _study(scans: Scans, workers: Workers) -> Study:
    def map_scans(function: Callable[[Data, Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        results = workers.map(partial(_with_data, function), zip(scans.kept, arguments, strict=True))
        return all_or_none(scans.kept, results, "Estimating")

    return Study(map_scans, scans.ranks(), DiskList)


def _estimate_on_nodes(scans: Scans, C: Array, workers: Workers) -> CohortEstimate:
    rows = (np.searchsorted(scans.voxels.index, scan.index()) for scan in scans.kept)
    return estimate_cohort_on_nodes(_study(scans, workers), rows, C, Settings.of(scans.kept[0].job.options))


def _reduced(search: MapSearch, data: Data) -> Reduced:
    return search.reduced(data)[0]


def _with_components(function: Callable[[Data, Any], Any], scan: CachedScan) -> Any:
    return function(scan.data(), scan.components())


def _sparse(scans: Scans, d: int, neighbours: Neighbours, workers: Workers) -> _Estimate:
    def map_scans(function: Callable[[Data, Reduced], Any]) -> Iterator[Any]:
        return all_or_none(scans.kept, workers.map(partial(_with_components, function), scans.kept), "Maps")

    search = MapSearch.of(neighbours, d)
    scans = _prepared(scans, partial(_reduced, search), workers)
    found = group_maps([scan.components for scan in scans.kept], scans.halves(), search, map_scans, log.progress)
    return scans, _estimate_on_nodes(scans, found.C.astype(float), workers), found.repeats, found.blur


def _dense(scans: Scans, d: int, neighbours: Neighbours, workers: Workers) -> _Estimate:
    voxels, options = scans.voxels, scans.kept[0].job.options
    level = options.rotation == "oblique" and is_image(voxels.space)
    scans = _prepared(scans, partial(Start.of, d=d, level=level), workers)
    starts, some = [scan.components for scan in scans.kept], every_few(len(voxels.index), d)
    cohort = estimate_cohort(
        _study(scans, workers), starts, Settings.of(options), lattice(voxels.space, voxels.index), log.progress
    )
    facts = np.array([(neighbours.smoothness(data := scan.data()), independent_volumes(data)) for scan in scans.kept])
    noise = Noise(neighbours.positions[some], float(np.median(facts[:, 0])), facts[:, 1].sum())
    principal = [partial(principal_of, start, some) for start in starts]
    return scans, cohort, group_halves(principal, scans.halves(), d, noise, False).repeats(cohort.shared.C[some]), None


def _estimated(scans: Scans, workers: Workers) -> tuple[Scans, SharedMaps, CohortEstimate]:
    """Return the scans that are long enough for d, the maps that are estimated from them, and their fit."""
    voxels, options = scans.voxels, scans.kept[0].job.options
    some = Scans(list(spread_evenly(scans.ranked())), voxels, [])
    if options.dim == AUTO:
        d = (scree := _dimension(some)).dim
        log.info(f"Chose d = {d} for all {len(scans.kept)} scans together, from {scree.reason}. Set it with -d.")
        scans, judged = replace(scans, kept=[replace(scan, job=scan.job.with_dim(d)) for scan in scans.kept]), None
    else:
        d, judged = options.dim, workers.later(_dimension, some)
    neighbours, sparse = neighbours_of(voxels.space, voxels.index), options.sparse_maps(is_image(voxels.space))
    scans, cohort, repeats, blur = (_sparse if sparse else _dense)(scans, d, neighbours, workers)
    scree, C = judged() if judged else scree, cohort.shared.C
    warn_of_noise("The group", d, scree.above_noise)
    shared = SharedMaps(voxels, names.networks(d), C, frame_of(C), None, cohort.trace, scree, repeats, neighbours, blur)
    return scans, shared, cohort


def fit_shared(
    scans: Scans, options: GroupOptions, workers: Workers
) -> tuple[Scans, SharedMaps, Iterable[ScanParameters | None]]:
    """Return the scans that could be used, their shared maps, and each one's dynamics and noise under those.

    A table's columns are their own time courses. So with `--light`, which writes no dynamics, they need no fit.
    """
    voxels = scans.voxels
    check_grid_options("each scan", voxels.space, options)
    nodes = given_nodes("the study", voxels.space, voxels.index, options)
    if not nodes:
        scans, shared, cohort = _estimated(scans, workers)
        return scans, shared, cohort.scans
    shared = SharedMaps(voxels, list(nodes.names), np.eye(len(nodes.names)), nodes.frame, nodes, None, None)
    if options.light and options.nodes == COLUMNS:
        return scans, shared, [None] * len(scans.kept)
    cohort = _estimate_on_nodes(scans, nodes.maps, workers)
    return scans, replace(shared, C=cohort.shared.C, trace=cohort.trace), cohort.scans
