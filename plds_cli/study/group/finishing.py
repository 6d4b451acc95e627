"""One scan of a group, from the group's estimate to what the population needs of it. This runs on a worker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.inputs.dataset import Dataset
from plds_cli.inputs.spaces import Regions
from plds_cli.model.cohort.estimator import CohortEstimate
from plds_cli.model.cohort.problem import ScanParameters
from plds_cli.model.comparison.dynamics import moments
from plds_cli.model.core.records import Array, Emission
from plds_cli.model.core.settings import Settings
from plds_cli.model.core.stages import FittedModel, finished_estimate
from plds_cli.model.core.start import baseline_model
from plds_cli.model.graph.lags import TimeCourses
from plds_cli.model.networks.labels import Components, labelled
from plds_cli.results.fit import time_courses
from plds_cli.results.maps import MapWriter
from plds_cli.results.measures import kept_of
from plds_cli.results.staging import Destination
from plds_cli.results.study import DONE, Outcome, outcome
from plds_cli.steps.assess import assess, scan_record
from plds_cli.steps.choose import Plan, warn_of_noise
from plds_cli.steps.label import described_networks, time_course_measures
from plds_cli.steps.nodes import GivenNodes
from plds_cli.steps.pipeline import finish
from plds_cli.steps.read import input_records
from plds_cli.study.entries import Entry, light_entry, outside_of, read_entry
from plds_cli.study.group.cache import Cached


@dataclass(frozen=True)
class Frame:
    """What the scans of a group share."""

    voxels: MapWriter
    names: list[str]  # of the nodes
    key: str  # the `frame` of a fit's record
    nodes: GivenNodes | None
    cohort: CohortEstimate | None  # without its scans. None where nothing was fitted
    above_noise: int | None  # how many of the group's components are

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.voxels.index), len(self.names)


@dataclass(frozen=True)
class Finished:
    """One scan, on the study's elements and nodes. Those that it lacks are NaN."""

    row: Outcome
    record: dict[str, Any]
    courses: TimeCourses
    artefacts: Array
    entry: Entry
    columns: Array  # the nodes that it has
    index: Array  # and the elements
    background: Array | None
    zmaps: Array | None = None
    own_maps: Array | None = None


def placed(values: Array, shape: tuple[int, ...], *places: Array | slice) -> Array:
    """Return `values` at their `places` along each axis of the study's `shape`, with NaN elsewhere."""
    if values.shape == shape:
        return values
    whole = np.full(shape, np.nan, np.float32)
    whole[np.ix_(*(np.arange(size)[own] for size, own in zip(shape, places, strict=True)))] = values
    return whole


def _finished(
    frame: Frame,
    dataset: Dataset,
    columns: Array,
    row: Outcome,
    courses: TimeCourses,
    entry: Entry,
    networks: tuple[Array | None, Array | None, Components],
) -> Finished:
    rows, d = np.searchsorted(frame.voxels.index, dataset.index), len(frame.names)
    zmaps, own_maps = (None if maps is None else placed(maps, frame.shape, rows, columns) for maps in networks[:2])
    return Finished(
        row=row,
        record=kept_of(entry.info),
        courses=courses.placed(columns, d),
        artefacts=placed(networks[2].artefacts, (d,), columns),
        entry=entry,
        columns=columns,
        index=dataset.index,
        background=dataset.background,
        zmaps=zmaps,
        own_maps=own_maps,
    )


def _light_record(
    frame: Frame, cached: Cached, dataset: Dataset, columns: Array, warnings: list[str]
) -> dict[str, Any]:
    timeline = dataset.data.timeline
    sizes = {"dim": len(columns), "n_voxels": len(dataset.index), "n_volumes": len(timeline.observed), "tr": dataset.tr}
    known = {"frame": frame.key, "nodes": [frame.names[k] for k in columns], "warnings": warnings, **cached.job.known}
    return scan_record(dataset) | sizes | {"n_censored": len(timeline.observed) - timeline.n_observed} | known


def measure_columns(frame: Frame, cached: Cached) -> Finished:
    """With `--light`, a table's columns need no fit: they are the time courses."""
    dataset, warnings = cached.load()
    courses = dataset.time_courses(np.array(dataset.data.Y, np.float64))
    columns = np.searchsorted(frame.voxels.index, dataset.index)
    series, ones = courses.values, np.ones(len(columns))
    record, job = _light_record(frame, cached, dataset, columns, warnings), cached.job
    labels = labelled(ones, time_course_measures(dataset, series), ones, None)
    entry = light_entry(job.folder, record, moments(series, courses.timeline), None)
    row = outcome(job.name, job.member.scan, DONE, record)
    return _finished(frame, dataset, columns, row, courses, entry, (None, None, labels))


def _summarised(
    frame: Frame, cached: Cached, dataset: Dataset, fitted: FittedModel, plan: Plan, known: tuple[Array, list[str]]
) -> Finished:
    """With `--light`: the scan's maps and labels, but no graph of its own, no forecasts and no files."""
    (columns, warnings), job, timeline = known, cached.job, dataset.data.timeline
    record, networks = (
        _light_record(frame, cached, dataset, columns, warnings),
        described_networks(dataset, fitted, plan),
    )
    states, emission = fitted.posterior.means, fitted.emission
    own = moments(states * np.linalg.norm(emission.C, axis=0), timeline)
    voxels, seen = MapWriter(dataset.space, dataset.index), states[timeline.observed]
    entry = light_entry(job.folder, record, own, outside_of(voxels, emission, networks[1], seen, own[0]))
    courses = dataset.time_courses(fitted.evidence.series)
    return _finished(
        frame, dataset, columns, outcome(job.name, job.member.scan, DONE, record), courses, entry, networks
    )


def finish_scan(frame: Frame, task: tuple[Cached, ScanParameters]) -> Finished:
    """Assess the scan under the group's maps, and write its fit."""
    assert frame.cohort
    (cached, own), job = task, task[0].job
    (dataset, earlier), C = cached.load(), own.part(frame.cohort.shared.C)
    if isinstance(frame.voxels.space, Regions) and frame.voxels.space.titles:
        dataset = replace(dataset, space=frame.voxels.space)
    columns = np.arange(len(frame.names))[own.nodes]
    nodes = frame.nodes and frame.nodes.part(columns)
    fitted = finished_estimate(dataset.data, own.dynamics, Emission(C, own.R), frame.cohort.trace)
    start = baseline_model(dataset.data, 1 if job.options.light else C.shape[1]) if nodes else cached.start().svd
    plan = Plan(start, Settings.of(job.options), nodes=nodes, above_noise=frame.above_noise)
    if job.options.light:
        return _summarised(frame, cached, dataset, fitted, plan, (columns, earlier))
    with log.collect_warnings() as warnings:
        warnings += earlier
        warn_of_noise("The group", C.shape[1], frame.above_noise)
        fit = assess(dataset, fitted, plan, job.options)
        known = {"inputs": input_records(dataset.files), "frame": frame.key, **job.known}
        fit = finish(fit, job.options, Destination.claim(job.folder, "fit", True), warnings, **known)
    assert fit.components
    row, networks = job.concluded(DONE, fit.info), (fit.zmaps, fit.own_maps, fit.components)
    return _finished(frame, dataset, columns, row, time_courses(fit), read_entry(fit, False), networks)
