"""`plds group`."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs.discovery.members import find_members, warn_of_tasks
from plds_cli.inputs.files import distinct_names
from plds_cli.inputs.masks.columns import with_column_atlas
from plds_cli.inputs.masks.nodes import COLUMNS
from plds_cli.model.cohort.estimator import CohortEstimate, estimate_cohort, estimate_cohort_on_nodes
from plds_cli.model.cohort.problem import Study
from plds_cli.model.core.records import Data
from plds_cli.model.core.settings import Settings
from plds_cli.model.selection.dimension import Dimension
from plds_cli.options.commands import GroupOptions
from plds_cli.options.config import configured
from plds_cli.options.groups import AUTO
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.cohort import write_graphs, write_population
from plds_cli.results.disk_list import DiskList
from plds_cli.results.fit_folder import write_networks
from plds_cli.results.maps import MapWriter
from plds_cli.results.measures import write_measures
from plds_cli.results.staging import Destination
from plds_cli.results.study import Outcome
from plds_cli.results.text import provenance, write_json, write_records
from plds_cli.steps.choose import voxel_lattice
from plds_cli.steps.nodes import GivenNodes, frame_of, given_nodes
from plds_cli.steps.read import as_list, files_named
from plds_cli.study.group.cache import SCRATCH, Cached, all_or_none, read_all, with_data
from plds_cli.study.group.dimension import judged_dimension, started
from plds_cli.study.group.finishing import Finished, Frame, finish_scan, measure_columns, placed
from plds_cli.study.group.population import Gathering
from plds_cli.study.launch import start_workers
from plds_cli.study.members import announce, choices, make_jobs, page_comparison, study_dimension
from plds_cli.study.workers import Workers

# What a scan's folder takes, roughly, and the size of a group's folder that is worth a word beforehand.
BYTES_PER_EDGE, BYTES_PER_LOADING, LARGE_BYTES = 300, 30, 2e8


def _estimate(scans: list[Cached], voxels: MapWriter, nodes: GivenNodes | None, workers: Workers) -> CohortEstimate:
    def map_scans(function: Callable[[Data, Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
        return all_or_none(scans, workers.map(partial(with_data, function), zip(scans, arguments, strict=True)))

    options, study = scans[0].job.options, Study(map_scans, DiskList)
    tied = voxel_lattice("each scan", voxels.space, voxels.index, options)
    if nodes:
        rows = (np.searchsorted(voxels.index, scan.index()) for scan in scans)
        return estimate_cohort_on_nodes(study, rows, nodes.maps, Settings.of(options), log.progress)
    starts = (scan.start() for scan in scans)
    return estimate_cohort(
        study, starts, (len(scans), len(voxels.index), options.dim), Settings.of(options), tied, log.progress
    )


def _gather(scans: list[Cached], frame: Frame, finished: Iterable[Finished], folder: Path) -> Gathering:
    if unknown := [scan.job.name for scan in scans if not scan.job.member.subject]:
        log.info(
            f"{len(unknown)} scan(s), such as {unknown[0]}, name no subject, so each counts as one. See --subjects."
        )
    subjects = [scan.job.member.subject or scan.job.name for scan in scans]
    gathered = Gathering(frame, subjects, folder, scans[0].job.options.light)
    for scan in all_or_none(scans, finished):
        gathered.add(scan)
        announce(scan.row, len(gathered.rows), len(scans))
    if lacking := sum(row["dim"] < len(frame.names) for row in gathered.rows):
        log.info(f"{lacking} scan(s) lack some node, whose edges are tested among the others.")
    return gathered


def _fit_and_gather(
    scans: list[Cached],
    voxels: MapWriter,
    scree: Dimension | None,
    options: GroupOptions,
    workers: Workers,
    folder: Path,
) -> tuple[Gathering, CohortEstimate | None]:
    nodes = given_nodes("the study", voxels.space, voxels.index, options)
    labels = list(nodes.names) if nodes else names.networks(int(scans[0].job.options.dim))
    if not options.light:
        _announce_size(len(scans), len(voxels.index), len(labels))
    if nodes and options.light and options.nodes == COLUMNS:
        frame = Frame(voxels, labels, nodes.frame, nodes, None, None)
        return _gather(scans, frame, workers.map(partial(measure_columns, frame), scans), folder), None
    cohort = _estimate(scans, voxels, nodes, workers)
    key = nodes.frame if nodes else frame_of(cohort.shared.C)
    frame = Frame(voxels, labels, key, nodes, replace(cohort, scans=[]), scree.above_noise if scree else None)
    finished = workers.map(partial(finish_scan, frame), zip(scans, cohort.scans, strict=True))
    return _gather(scans, frame, finished, folder), cohort


def _announce_size(count: int, p: int, d: int) -> None:
    if (size := count * d * (BYTES_PER_EDGE * d + BYTES_PER_LOADING * p)) > LARGE_BYTES:
        log.info(f"The scans' own folders will take about {size / 1e9:.1f} GB. --light leaves them out, and is faster.")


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
        if extra := [name for name in ("report", "melodic") if chosen.light and getattr(chosen, name)]:
            raise UsageError(f"--{extra[0]} writes into each scan's folder, and --light makes none. Leave one out.")
        members = find_members(as_list(sources), chosen)
        warn_of_tasks([member.scan for member in members])
        inputs = [*(member.scan for member in members), *files_named(chosen), config]
        destination = Destination.claim(output, "group", chosen.overwrite, inputs)
        with destination.staged() as folder, start_workers(chosen, len(members)) as workers:
            jobs = make_jobs(members, distinct_names([choices(member) for member in members]), chosen, folder)
            if chosen.dim == AUTO and not chosen.nodes and chosen.dim_from == "mean":
                d = study_dimension(jobs, workers) or 1
                jobs = [replace(job, options=replace(job.options, dim=d)) for job in jobs]
            scans, voxels, failed = read_all(jobs, workers)
            voxels = replace(voxels, space=with_column_atlas(voxels.space, chosen.column_atlas, chosen.column_names))
            scree = None if chosen.nodes else judged_dimension(scans, voxels)
            if scree and scans[0].job.options.dim == AUTO:
                scans, too_short = started(scans, scree.dim, workers)
                failed += too_short
            gathered, cohort = _fit_and_gather(scans, voxels, scree, chosen, workers, folder)
            shutil.rmtree(folder / SCRATCH)
            _write_group(folder, cohort, gathered, failed, chosen, warnings)
        return gathered.rows + failed


def _write_group(
    folder: Path,
    cohort: CohortEstimate | None,
    gathered: Gathering,
    failed: list[Outcome],
    options: GroupOptions,
    warnings: list[str],
) -> None:
    from plds_cli.report.group_page import group_section
    from plds_cli.report.study_page import study_page

    rows, frame = gathered.rows, gathered.frame
    measures = gathered.measures(cohort.shared.C if cohort else np.eye(len(frame.names)))
    population = gathered.population(measures.C, options.fdr)
    write_networks(folder, frame.voxels, measures.C, population.zmaps, frame.names, options.fdr)
    write_population(folder, population, frame.names)
    write_measures(folder, measures, population.connectomes)
    if cohort and not options.light:
        shape = (len(frame.names),) * 2
        graphs = np.stack([placed(own.dynamics.A, shape, own.nodes, own.nodes) for own in cohort.scans])
        write_graphs(folder, graphs, rows, frame.names)
    write_records(folder / names.SUMMARY, rows + failed)
    listed = [record | row for record, row in zip(measures.records, rows, strict=True)] + failed
    listed = [row | {"folder": folder / names.fit_folder(row["name"])} for row in listed]
    comparison = page_comparison(rows, True, lambda: list(gathered.entries))
    page = study_page("Group", folder, listed, comparison, warnings, group_section(population, measures, options))
    (folder / names.REPORT).write_bytes(page)
    record = {
        "dim": len(frame.names),
        "n_scans": len(rows),
        "n_voxels": len(frame.voxels.index),
        "lambda_a": cohort and cohort.shared.penalties.lambda_a,
        "smoothness": cohort and cohort.shared.penalties.smoothness,
        "stop_reason": cohort and cohort.trace.stop_reason,
        "objective": cohort and cohort.trace.objective,
    }
    write_json(folder / names.record("group"), record | population.summary() | provenance(options, warnings))
