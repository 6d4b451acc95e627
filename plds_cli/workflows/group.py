"""`plds group`."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.inputs.discovery.members import find_members, warn_of_tasks
from plds_cli.inputs.files import distinct_names
from plds_cli.model.cohort.estimator import CohortEstimate, estimate_cohort, estimate_cohort_on_nodes
from plds_cli.model.cohort.problem import Own, Study
from plds_cli.model.core.course import finished_estimate
from plds_cli.model.core.records import Array, Data, Emission
from plds_cli.model.core.start import baseline_model
from plds_cli.model.selection.noise import above_noise_among
from plds_cli.options.commands import GroupOptions
from plds_cli.options.config import configured
from plds_cli.options.groups import AUTO
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.cohort import write_graphs, write_population
from plds_cli.results.fit import time_courses
from plds_cli.results.fit_folder import write_networks
from plds_cli.results.maps import MapWriter
from plds_cli.results.model_file import load_fit
from plds_cli.results.shelf import Shelf
from plds_cli.results.staging import Destination
from plds_cli.results.study import DONE, Outcome
from plds_cli.results.text import provenance, write_json, write_records
from plds_cli.steps.assess import assess
from plds_cli.steps.choose import Plan, tied_voxels, warn_of_noise
from plds_cli.steps.nodes import Given, frame_of, given_nodes
from plds_cli.steps.pipeline import finish
from plds_cli.steps.read import as_list, files_named, input_records
from plds_cli.study.cache import SCRATCH, Cached, all_or_none, pooled_part, read_all, with_data
from plds_cli.study.entries import read_entry
from plds_cli.study.launch import start_workers
from plds_cli.study.members import announce, choices, make_jobs, page_comparison, study_dimension
from plds_cli.study.population import Finished, Gathering, subject_of
from plds_cli.study.workers import Workers


def _estimate(scans: list[Cached], voxels: MapWriter, nodes: Given | None, workers: Workers) -> CohortEstimate:
    def map_scans(function: Callable[[Data, Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        return all_or_none(scans, workers.map(partial(with_data, function), zip(scans, arguments, strict=True)))

    options, study = scans[0].job.options, Study(map_scans, Shelf)
    tied = tied_voxels("each scan", voxels.space, voxels.index, options)
    if nodes:
        rows = (np.searchsorted(voxels.index, scan.index()) for scan in scans)
        return estimate_cohort_on_nodes(study, rows, nodes.maps, options, log.progress)
    starts = (scan.start() for scan in scans)
    return estimate_cohort(study, starts, (len(scans), len(voxels.index), options.dim), options, tied, log.progress)


def _placed(values: Array, shape: tuple[int, ...], *places: Array | slice) -> Array:
    """Return `values` at their `places` along each axis of the study's `shape`, with NaN elsewhere."""
    if values.shape == shape:
        return values
    whole = np.full(shape, np.nan, np.float32)
    whole[np.ix_(*(np.arange(size)[own] for size, own in zip(shape, places, strict=True)))] = values
    return whole


def _finish(cohort: CohortEstimate, nodes: Given | None, count: int | None, task: tuple[Cached, Own]) -> Finished:
    """`count` components of the group stand above the noise."""
    (cached, own), job, shape = task, task[0].job, cohort.shared.C.shape
    (dataset, earlier), C, columns = cached.load(), own.part(cohort.shared.C), np.arange(shape[1])[own.nodes]
    nodes = nodes and nodes.part(columns)
    fitted = finished_estimate(dataset.data, own.dynamics, Emission(C, own.R), cohort.course)
    start = baseline_model(dataset.data, C.shape[1]) if nodes else cached.start().svd
    with log.collect_warnings() as warnings:
        warnings += earlier
        warn_of_noise("The group", C.shape[1], count)
        fit = assess(dataset, fitted, Plan(start, job.options, nodes=nodes, above_noise=count), job.options)
        known = {"inputs": input_records(dataset.files), "frame": nodes.frame if nodes else frame_of(C), **job.known}
        fit = finish(fit, job.options, Destination.claim(job.folder, "fit", True), warnings, **known)
    assert fit.components
    return Finished(
        job.concluded(DONE, fit.info),
        time_courses(fit).placed(columns, shape[1]),
        _placed(fit.zmaps, shape, own.rows, columns),
        None if fit.own_maps is None else _placed(fit.own_maps, shape, own.rows, columns),
        _placed(fit.components.artefacts, shape[1:], columns),
        read_entry(fit, False),
    )


def _finish_all(scans: list[Cached], cohort: CohortEstimate, nodes: Given | None, workers: Workers) -> Gathering:
    """Assess and write each scan's fit."""
    d = cohort.shared.C.shape[1]
    count = None if nodes else above_noise_among(pooled_part(scans), d)
    warn_of_noise("The group", d, count)
    if unknown := [scan.job.name for scan in scans if not scan.job.member.subject]:
        log.info(
            f"{len(unknown)} scan(s), such as {unknown[0]}, name no subject, so each counts as one. See --subjects."
        )
    gathered = Gathering([subject_of(scan.job.name, scan.job.member.subject) for scan in scans])
    each = partial(_finish, replace(cohort, scans=[]), nodes, count)
    for finished in all_or_none(scans, workers.map(each, zip(scans, cohort.scans, strict=True))):
        gathered.add(finished)
        announce(finished.row, len(gathered.rows), len(scans))
    if partial_scans := sum(row["dim"] < d for row in gathered.rows):
        log.info(f"{partial_scans} scan(s) lack some node, whose edges are tested among the others.")
    return gathered


@takes(GroupOptions)
def group(
    sources: str | Path | Sequence[str | Path], output: str | Path, *, config: str | Path | None = None, **options: Any
) -> list[Outcome]:
    """Fit maps that all scans of a study share, and test the population's graph.

    Parameters
    ----------
    sources : path, or list of paths
        Scans, folders of scans, an fMRIPrep folder, or a table that lists scans.
    output : path
        The folder to write.

    Returns
    -------
    list of dict
        The rows of `summary.tsv`. A scan that cannot be fitted has the status "failed", and raises nothing.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scans = plds.simulate("sim", n_subjects=2, n_sessions=1, dim=3, volumes=100)
    >>> [row["dim"] for row in plds.group(scans, "study", dim=3)]
    [3, 3]
    """
    with configured(GroupOptions, config, options) as (chosen, warnings):
        members = find_members(as_list(sources), chosen)
        warn_of_tasks([member.scan for member in members])
        inputs = [*(member.scan for member in members), *files_named(chosen), config]
        destination = Destination.claim(output, "group", chosen.overwrite, inputs)
        with destination.staged() as folder, start_workers(chosen, len(members)) as workers:
            jobs = make_jobs(members, distinct_names([choices(member) for member in members]), chosen, folder)
            if chosen.dim == AUTO and not chosen.nodes:
                d = study_dimension(jobs, workers) or 1
                jobs = [replace(job, options=replace(job.options, dim=d)) for job in jobs]
            scans, voxels, failed = read_all(jobs, workers)
            nodes = given_nodes("the study", voxels.space, voxels.index, chosen)
            cohort = _estimate(scans, voxels, nodes, workers)
            gathered = _finish_all(scans, cohort, nodes, workers)
            shutil.rmtree(folder / SCRATCH)
            labels = list(nodes.names) if nodes else names.networks(cohort.shared.C.shape[1])
            _write_group(folder, voxels, cohort, labels, gathered, failed, chosen, warnings)
        return gathered.rows + failed


def _write_group(
    folder: Path,
    voxels: MapWriter,
    cohort: CohortEstimate,
    labels: list[str],
    gathered: Gathering,
    failed: list[Outcome],
    options: GroupOptions,
    warnings: list[str],
) -> None:
    from plds_cli.report.group_page import group_section
    from plds_cli.report.study_page import study_page

    rows, population = gathered.rows, gathered.population(options.fdr)
    graphs = np.stack([_placed(own.dynamics.A, (len(labels),) * 2, own.nodes, own.nodes) for own in cohort.scans])
    write_networks(folder, voxels, cohort.shared.C, population.zmaps, labels, options.fdr)
    write_population(folder, population, labels)
    write_graphs(folder, graphs, rows, labels)
    write_records(folder / names.SUMMARY, rows + failed)
    listed = [row | {"folder": folder / names.fit_folder(row["name"])} for row in rows + failed]
    page = study_page(
        "Group",
        folder,
        listed,
        page_comparison(rows, True, lambda: list(gathered.entries)),
        warnings,
        group_section(population, voxels, load_fit(listed[0]["folder"]).background, labels),
    )
    (folder / names.REPORT).write_bytes(page)
    record = {
        "dim": graphs.shape[1],
        "n_scans": len(rows),
        "n_voxels": len(voxels.index),
        "lambda_a": cohort.shared.penalties.lambda_a,
        "smoothness": cohort.shared.penalties.smoothness,
        "stop_reason": cohort.course.stop_reason,
        "objective": cohort.course.objective,
    }
    write_json(folder / names.record("group"), record | population.summary() | provenance(options, warnings))
