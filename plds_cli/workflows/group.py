"""`plds group`."""

import hashlib
import pickle
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.imaging.dataset import Dataset
from plds_cli.imaging.files import distinct_names
from plds_cli.imaging.grids import locate, require_same
from plds_cli.imaging.spaces import Space
from plds_cli.imaging.study import find_members, is_bids
from plds_cli.model.cohort import CohortEstimate, Own, estimate_cohort
from plds_cli.model.estimator import finished_estimate, start_model
from plds_cli.model.records import Array, Data, Emission, Timeline
from plds_cli.options.commands import GroupOptions
from plds_cli.options.groups import AUTO
from plds_cli.results import names
from plds_cli.results.cohort import write_graphs
from plds_cli.results.fit_folder import write_networks
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import Destination, writing
from plds_cli.results.study import DONE, Outcome, outcome, write_bids_copies
from plds_cli.results.text import provenance, write_json, write_records
from plds_cli.workflows.assembly import described, gaussian_fit, input_records, tied_voxels, write_products
from plds_cli.workflows.config import configured
from plds_cli.workflows.fit import as_list, files_named, read_dataset
from plds_cli.workflows.members import Job, announce, choices, make_jobs, page_comparison, study_dimension
from plds_cli.workflows.workers import Workers, start_workers

SCRATCH = "scratch"


@dataclass(frozen=True)
class _Cached:
    """A cleaned scan, kept on disk between iterations so that memory does not grow with the study."""

    job: Job
    timeline: Timeline
    tr: float | None
    inputs: list[str]
    stage: str = "own"

    def path(self, suffix: str) -> Path:
        return self.job.folder.parent / SCRATCH / f"{self.job.name}.{self.stage}{suffix}"

    def data(self) -> Data:
        return Data(np.asarray(np.load(self.path(".npy"), mmap_mode="r")), self.timeline)

    def save(self, dataset: Dataset, warnings: list[str]) -> None:
        with writing(self.path("").parent):
            self.path("").parent.mkdir(exist_ok=True)
            np.save(self.path(".npy"), dataset.data.Y)
        runs = [replace(run, source=replace(run.source, volumes=list)) for run in dataset.runs]  # type: ignore[arg-type]
        rest = replace(dataset, data=Data(np.zeros((0, 0)), self.timeline), runs=runs)
        self.path(".pickle").write_bytes(pickle.dumps((rest, warnings)))

    def load(self) -> tuple[Dataset, list[str]]:
        dataset, warnings = pickle.loads(self.path(".pickle").read_bytes())
        return replace(dataset, data=self.data()), warnings


def _read(job: Job) -> tuple[_Cached, Space, Array]:
    with log.collect_warnings() as warnings:
        dataset = read_dataset([job.member.scan], job.options)
    start_model(dataset.data, job.options.dim)  # a scan too short for d fails here, alone
    cached = _Cached(job, dataset.data.timeline, dataset.tr, list(dataset.input_mean))
    cached.save(dataset, warnings)
    return cached, dataset.space, dataset.index


def _restrict(space: Space, common: Array, cached: _Cached) -> _Cached:
    """Keep the voxels that all scans have, in one order, in a new cache."""
    dataset, warnings = cached.load()
    places = require_same("the study", space, cached.job.name, dataset.space, dataset.index)
    if np.array_equal(places, common) and np.array_equal(dataset.index, common):
        return cached
    keep = np.intersect1d(places, common, return_indices=True)[1]
    data, transforms = (
        Data(dataset.data.Y.take(keep, axis=1), cached.timeline),
        [t.restricted(keep) for t in dataset.transforms],
    )
    background = dataset.background if np.array_equal(places, dataset.index) else None
    narrowed = replace(cached, stage="common")
    narrowed.save(
        replace(dataset, data=data, space=space, index=common, transforms=transforms, background=background), warnings
    )
    return narrowed


def _with_data(function: Callable[[Data, Any], Any], task: tuple[_Cached, Any]) -> Any:
    return function(task[0].data(), task[1])


def _checked(scans: list[_Cached], results: Iterable[Any]) -> Iterator[Any]:
    """Once the scans are tied together, one that fails takes the fit with it."""
    for scan, result in zip(scans, results, strict=True):
        if isinstance(result, PldsError):
            raise PldsError(f"{scan.job.member.scan}: {result}")
        yield result


def _finish(cohort: CohortEstimate, frame: str, task: tuple[_Cached, Own]) -> Outcome:
    (cached, own), job = task, task[0].job
    dataset, earlier = cached.load()
    fitted = finished_estimate(dataset.data, own.dynamics, Emission(cohort.shared.C, own.R), cohort.course)
    with log.collect_warnings() as warnings:
        warnings += earlier
        fit = gaussian_fit(dataset, fitted, start_model(dataset.data, len(own.dynamics.A)), cohort.zmaps)
        fit = described(fit, job.options, warnings, inputs=input_records(dataset.files), frame=frame, **job.known)
    with Destination.claim(job.folder, "fit", True).staged() as folder:
        write_products(folder, fit, job.options)
    if is_bids(job.member):
        write_bids_copies(job.folder.parent, job.name, job.member.scan, fit.info)
    return outcome(job.name, job.member.scan, DONE, fit.info)


@dataclass
class _Alike:
    """Scans on one grid with the same inputs, and the voxels that all of them have."""

    scans: list[_Cached]
    space: Space
    common: Array
    largest: int

    def admit(self, scan: _Cached, space: Space, index: Array) -> bool:
        places = locate(self.space, space, index)
        if places is None or scan.inputs != self.scans[0].inputs:
            return False
        self.scans.append(scan)
        self.common, self.largest = np.intersect1d(self.common, places), max(self.largest, len(index))
        return True


def _read_all(jobs: list[Job], workers: Workers) -> tuple[list[_Cached], MapWriter, list[Outcome]]:
    """The readable scans, their common voxels, and the failures."""
    kinds: list[_Alike] = []
    failed = []
    for done, (job, result) in enumerate(zip(jobs, workers.map(_read, jobs), strict=True), start=1):
        log.progress("Reading", done, len(jobs))
        if isinstance(result, PldsError):
            failed.append(job.failed(result))
        elif not any(kind.admit(*result) for kind in kinds):
            kinds.append(_Alike([result[0]], result[1], result[2], len(result[2])))
    kinds.sort(key=lambda kind: -len(kind.scans))
    for kind in kinds[1:]:
        reason = f"Its grid ({kind.space}) or its inputs differ from those of most scans ({kinds[0].space})."
        failed += [scan.job.failed(reason) for scan in kind.scans]
    for done, row in enumerate(failed, start=1):
        announce(row, done, len(jobs))
    if not kinds or len(kinds[0].scans) < 2:
        raise PldsError(
            f"A group needs at least two scans, and {len(jobs) - len(failed)} of {len(jobs)} could be used."
        )
    scans, voxels, largest = kinds[0].scans, MapWriter(kinds[0].space, kinds[0].common), kinds[0].largest
    if len(voxels.index) < largest:
        tell = log.warn if len(voxels.index) < 0.8 * largest else log.info
        tell(f"Using the {len(voxels.index)} {voxels.space.unit} that all scans have; the largest has {largest}.")
    if len(voxels.index) <= jobs[0].options.dim:
        raise PldsError(
            f"The scans have only {len(voxels.index)} {voxels.space.unit} in common. Check their registration."
        )
    if len({round(scan.tr, 3) for scan in scans if scan.tr}) > 1:
        log.warn("The scans have different repetition times, so an edge does not mean the same in all of them.")
    narrowed = workers.map(partial(_restrict, voxels.space, voxels.index), scans)
    return list(_checked(scans, narrowed)), voxels, failed


def group(
    sources: str | Path | Sequence[str | Path], output: str | Path, *, config: str | Path | None = None, **options: Any
) -> list[Outcome]:
    """Fit shared maps to a study, into the folder `output`, and return the rows of `summary.tsv`.

    A scan that cannot be read is left out, with the status "failed". `options` are those of `plds group`.
    """
    with configured(GroupOptions, config, options) as (chosen, warnings):
        members = find_members(as_list(sources), chosen)
        inputs = [*(member.scan for member in members), *files_named(chosen), config]
        destination = Destination.claim(output, "group", chosen.overwrite, inputs)
        with destination.staged() as folder, start_workers(chosen, len(members)) as workers:
            jobs = make_jobs(members, distinct_names([choices(member) for member in members]), chosen, folder)
            d = (study_dimension(jobs, workers) or 1) if chosen.dim == AUTO else int(chosen.dim)
            scans, voxels, failed = _read_all(
                [replace(job, options=replace(job.options, dim=d)) for job in jobs], workers
            )

            def map_scans(function: Callable[[Data, Any], Any], arguments: Iterable[Any]) -> Iterator[Any]:
                return _checked(scans, workers.map(partial(_with_data, function), zip(scans, arguments, strict=True)))

            pairs = tied_voxels("each scan", voxels.space, voxels.index, chosen)
            cohort = estimate_cohort(map_scans, (len(scans), len(voxels.index), d), chosen, pairs, log.progress)
            frame, rows = hashlib.sha256(cohort.shared.C.tobytes()).hexdigest()[:16], []
            finish = partial(_finish, replace(cohort, scans=[]), frame)
            for row in _checked(scans, workers.map(finish, zip(scans, cohort.scans, strict=True))):
                rows.append(row)
                announce(row, len(rows), len(scans))
            shutil.rmtree(folder / SCRATCH)
            _write_group(folder, voxels, cohort, rows, failed, chosen, warnings)
        return rows + failed


def _write_group(
    folder: Path,
    voxels: MapWriter,
    cohort: CohortEstimate,
    rows: list[Outcome],
    failed: list[Outcome],
    options: GroupOptions,
    warnings: list[str],
) -> None:
    from plds_cli.report.study_page import study_page

    graphs = np.stack([own.dynamics.A for own in cohort.scans])
    write_networks(folder, voxels, cohort.shared.C, cohort.zmaps)
    write_graphs(folder, graphs, rows)
    write_records(folder / names.SUMMARY, rows + failed)
    listed = [row | {"folder": folder / names.fit_folder(row["name"])} for row in rows + failed]
    page = study_page("Group", folder, listed, page_comparison(folder, rows, True), warnings, graphs.mean(axis=0))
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
    write_json(folder / names.record("group"), record | provenance(options, warnings))
