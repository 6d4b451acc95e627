"""Measure each scan of a group under the shared maps. This runs on the workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.inputs.dataset import Dataset
from plds_cli.inputs.spaces import Regions
from plds_cli.model.cohort.problem import ScanParameters
from plds_cli.model.comparison.dynamics import moments
from plds_cli.model.core.records import Array, Emission
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.stages import FittedModel, finished_estimate
from plds_cli.model.core.start import baseline_model
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.networks.personal import Prior, personal_maps
from plds_cli.model.networks.seeds import needs_seeds
from plds_cli.model.networks.variance import variance_shares
from plds_cli.model.population.map_bias import lengths_differ, map_bias
from plds_cli.model.population.responses import ScanResponses
from plds_cli.results import names
from plds_cli.results.maps import MapWriter
from plds_cli.results.measures import Outside, kept_of
from plds_cli.results.model_file import load_fit, write_model
from plds_cli.results.staging import Destination, writing
from plds_cli.results.study import DONE, Outcome
from plds_cli.steps.assess import assess, scan_record
from plds_cli.steps.choose import Plan, warn_of_noise
from plds_cli.steps.label import Networks, column_networks, described_networks
from plds_cli.steps.pipeline import finish
from plds_cli.steps.read import input_records
from plds_cli.steps.task import Task
from plds_cli.study.compared import outside_of
from plds_cli.study.group.reading import CachedScan, Scans, all_or_none
from plds_cli.study.group.sharing import SharedMaps
from plds_cli.study.jobs import Job
from plds_cli.study.workers import Workers

# What a scan's folder takes, roughly, and the size of a group's folder that is worth a word beforehand.
BYTES_PER_EDGE, BYTES_PER_LOADING, LARGE_BYTES = 300, 30, 2e8


@dataclass(frozen=True)
class MeasuredScan:
    """One scan, on the elements and the nodes that it has."""

    row: Outcome
    record: dict[str, Any]
    index: Array  # those elements
    columns: Array  # and those nodes, among the group's
    courses: TimeCourses
    networks: Networks
    moments: Array  # (2, d, d) of its states, at no lag and at one
    outside: Outside | None
    variances: Array  # (d,) each network's share of the scan's variance
    A: Array | None  # None where nothing was fitted
    background: Array | None
    responses: ScanResponses | None
    map_bias: Array | None  # of its own maps, where the study's scans differ in length


def _row(outcome: Outcome, n_voxels: int) -> Outcome:
    """Return a group's row of the summary. Newer columns come last, as scripts may count on the others' places."""
    unusual = outcome.pop("n_unusual")
    return outcome | {"n_own_voxels": n_voxels, "n_unusual": unusual}


def _written(
    shared: SharedMaps,
    scan: CachedScan,
    dataset: Dataset,
    fitted: FittedModel,
    plan: Plan,
    networks: Networks,
    earlier: list[str],
) -> dict[str, Any]:
    """Write the scan's own fit, with its own graph and forecasts, and return its record."""
    job, start = scan.job, baseline_model(dataset.data, fitted.emission.C.shape[1])
    with log.collect_warnings() as warnings:
        warnings += earlier
        warn_of_noise("The group", len(shared.names), shared.above_noise)
        fit = assess(dataset, fitted, replace(plan, start=start), job.options, networks)
        known = {"inputs": input_records(dataset.files), "frame": shared.frame, "blur_fwhm": shared.blur, **job.known}
        return finish(fit, job.options, Destination.claim(job.folder, "fit", True), warnings, **known).info


def measure(shared: SharedMaps, unequal: bool, item: tuple[CachedScan, ScanParameters | None]) -> MeasuredScan:
    """Return what the group needs of one scan. Without `--light`, also write the scan's own fit.

    Where the scans are of `unequal` length, the bias of its own maps is measured too.
    """
    (scan, parameters), job = item, item[0].job
    dataset, warnings = scan.load()
    if isinstance(shared.voxels.space, Regions) and shared.voxels.space.titles:
        dataset = replace(dataset, space=shared.voxels.space)
    timeline, outside, bias = dataset.data.timeline, None, None
    if parameters and shared.trace:
        columns, emission = (
            np.arange(len(shared.names))[parameters.nodes],
            Emission(parameters.part(shared.C), parameters.R),
        )
        fitted = finished_estimate(dataset.data, parameters.dynamics, emission, shared.trace)
        plan = Plan(
            None,
            Settings.of(job.options),
            nodes=shared.nodes and shared.nodes.part(columns),
            above_noise=shared.above_noise,
            neighbours=shared.neighbours,
            is_sparse=shared.sparse,
        )
        series, networks = (
            fitted.evidence.series,
            described_networks(dataset, fitted, plan, placed=not job.options.light),
        )
        lagged = moments(fitted.posterior.means * np.linalg.norm(emission.C, axis=0), timeline)
        explained = max(1 - emission.R.sum() * timeline.n_observed / dataset.data.sum_squares.sum(), 0)
        variances = explained * variance_shares(emission.C, fitted.posterior.means[timeline.observed])
        outside = outside_of(
            dataset.index, emission, networks.own_maps, fitted.posterior.means[timeline.observed], lagged[0]
        )
        if unequal and networks.own_maps is not None:
            seeded = bool(plan.nodes) and needs_seeds(emission.C)
            states = dataset.time_courses(series if seeded else fitted.posterior.means)
            bias = map_bias(dataset.data, states, networks.own_maps, seeded, job.options.standardize)
    else:
        columns, series = np.searchsorted(shared.voxels.index, dataset.index), np.array(dataset.data.Y, np.float64)
        networks, lagged = column_networks(dataset, series), moments(series, timeline)
        variances = dataset.data.sum_squares / dataset.data.sum_squares.sum()
    record = scan_record(dataset) | {"dim": len(columns), "warnings": warnings, **job.known}
    if not job.options.light:
        record = _written(shared, scan, dataset, fitted, plan, networks, warnings)
    row, courses, A = (
        _row(job.concluded(DONE, record), scan.n_voxels),
        dataset.time_courses(series),
        parameters.dynamics.A if parameters else None,
    )
    return MeasuredScan(
        row,
        kept_of(record),
        dataset.index,
        columns,
        courses,
        networks,
        lagged,
        outside,
        variances,
        A,
        dataset.background,
        task.for_study(series, columns, len(shared.names))
        if (task := Task.of(dataset, job.options.difference))
        else None,
        bias,
    )


def measure_all(
    scans: Scans, shared: SharedMaps, parameters: Iterable[ScanParameters | None], workers: Workers
) -> Iterator[MeasuredScan]:
    """Yield each scan's measures in order, so that few are in memory at once."""
    p, d = shared.C.shape
    size = len(scans.kept) * d * (BYTES_PER_EDGE * d + BYTES_PER_LOADING * p)
    if size > LARGE_BYTES and not scans.kept[0].job.options.light:
        log.info(f"The scans' own folders will take about {size / 1e9:.1f} GB. --light leaves them out, and is faster.")
    task = partial(measure, shared, lengths_differ([scan.timeline for scan in scans.kept]))
    return all_or_none(scans.kept, workers.map(task, zip(scans.kept, parameters, strict=True)), "Scans")


def _add_personal_maps(prior: Prior, job: Job) -> None:
    fit = load_fit(job.folder)
    if fit.own_maps is not None:
        maps = personal_maps(fit.own_maps, fit.zmaps, prior)
        with writing(job.folder):
            MapWriter(fit.space, fit.index).maps(job.folder / names.PERSONAL_MAPS, maps, fit.node_names)
            write_model(job.folder / names.MODEL, replace(fit, personal_maps=maps))


def personalise(scans: Scans, prior: Prior, workers: Workers) -> None:
    """Add to each scan's own fit its maps under the group's prior, which is known only once all are measured."""
    list(
        all_or_none(
            scans.kept,
            workers.map(partial(_add_personal_maps, prior), (scan.job for scan in scans.kept)),
            "Personal maps",
        )
    )
