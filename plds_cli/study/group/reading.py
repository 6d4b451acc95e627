"""Read and clean the scans of a group, and keep them on disk, on their common voxels."""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.dataset import Dataset, among_inputs
from plds_cli.inputs.masks.columns import with_column_atlas
from plds_cli.inputs.masks.grids import locate, require_same
from plds_cli.inputs.masks.regridding import in_template
from plds_cli.inputs.spaces import Grid, Regions, Space
from plds_cli.model.core.records import Array, Data, Timeline
from plds_cli.model.networks.chance import slowness
from plds_cli.options.commands import GroupOptions
from plds_cli.options.groups import AUTO
from plds_cli.results.maps import MapWriter
from plds_cli.results.staging import writing
from plds_cli.results.study import Outcome
from plds_cli.steps.read import clean, read
from plds_cli.steps.task import contrasts_of
from plds_cli.study.jobs import Job, announce, mean_dimension
from plds_cli.study.workers import Workers

SCRATCH = "scratch"


@dataclass(frozen=True)
class CachedScan:
    """A cleaned scan, kept on disk between iterations so that memory does not grow with the study."""

    job: Job
    timeline: Timeline
    tr: float | None
    inputs: list[str]
    sideways: bool
    n_voxels: int  # before it is cut
    slowness: float  # the mean autocorrelation of its voxels
    stage: str = "whole"  # or common, once it is cut to the common voxels

    def path(self, suffix: str) -> Path:
        return self.job.folder.parent / SCRATCH / f"{self.job.name}.{self.stage}{suffix}"

    def data(self) -> Data:
        data = Data(np.asarray(np.load(self.path(".npy"), mmap_mode="r")), self.timeline)
        vars(data)["sum_squares"] = np.load(self.path(".squares.npy"))  # which every visit would compute again
        return data

    def save(self, dataset: Dataset, warnings: list[str]) -> None:
        with writing(self.path("").parent):
            self.path("").parent.mkdir(exist_ok=True)
            np.save(self.path(".npy"), dataset.data.Y)
            np.save(self.path(".squares.npy"), dataset.data.sum_squares)
        runs = [replace(run, source=replace(run.source, volumes=list)) for run in dataset.runs]  # type: ignore[arg-type]
        rest = replace(dataset, data=Data(np.zeros((0, 0)), self.timeline), runs=runs)
        self.path(".pickle").write_bytes(pickle.dumps((rest, warnings)))

    def keep(self, components: Any) -> None:
        """Store its principal components, which the estimate of the maps comes back to."""
        with writing(self.path("").parent):
            self.path(".components").write_bytes(pickle.dumps(components, pickle.HIGHEST_PROTOCOL))

    def components(self) -> Any:
        with self.path(".components").open("rb") as file:
            return pickle.load(file)

    def index(self) -> Array:
        return np.asarray(pickle.loads(self.path(".pickle").read_bytes())[0].index)

    def load(self) -> tuple[Dataset, list[str]]:
        dataset, warnings = pickle.loads(self.path(".pickle").read_bytes())
        return replace(dataset, data=self.data()), warnings


@dataclass(frozen=True)
class Scans:
    kept: list[CachedScan]
    voxels: MapWriter  # those that all of them have, or with given nodes, that any has
    failed: list[Outcome]

    def ranked(self) -> list[CachedScan]:
        """Return the scans in an order that their names have no say in, for wherever only some of them are used."""
        return sorted(self.kept, key=lambda scan: scan.slowness)

    def ranks(self) -> list[int]:
        place = {scan.job.name: k for k, scan in enumerate(self.ranked())}
        return [place[scan.job.name] for scan in self.kept]

    def halves(self) -> list[int]:
        """Return 0 or 1 for each scan, which divides the people evenly, or the scans if they are of one person."""
        people = {person: k for k, person in enumerate(dict.fromkeys(scan.job.person for scan in self.ranked()))}
        return [k % 2 for k in ([people[scan.job.person] for scan in self.kept] if len(people) > 1 else self.ranks())]

    def narrowed(self, kept: list[CachedScan], failed: list[Outcome]) -> "Scans":
        """Return those that are `kept`, after telling of the new failures."""
        _tell_of(failed, len(kept))
        return Scans(kept, self.voxels, self.failed + failed)


def _tell_of(failed: list[Outcome], usable: int) -> None:
    for done, row in enumerate(failed, start=1):
        announce(row, done, usable + len(failed))
    if usable < 2:
        raise PldsError(f"A group needs at least two scans, and {usable} of {usable + len(failed)} could be used.")


def _read(job: Job, grid: Grid | None = None) -> tuple[CachedScan, Space, Array]:
    with log.collect_warnings() as warnings:
        dataset = clean(read([job.member.source], job.options, grid), job.options)
    cached = CachedScan(
        job,
        dataset.data.timeline,
        dataset.tr,
        list(dataset.input_mean),
        dataset.runs[0].source.sideways,
        len(dataset.index),
        slowness(dataset.data),
    )
    cached.save(dataset, warnings)
    return cached, dataset.space, dataset.index


def _restrict(space: Space, common: Array, inputs: list[str], cached: CachedScan) -> CachedScan:
    """Keep the scan's voxels that are among the study's, with the study's inputs and order, in a new cache."""
    dataset, warnings = cached.load()
    places = require_same("the study", space, cached.job.name, dataset.space, dataset.index)
    common, keep, _ = np.intersect1d(places, common, assume_unique=True, return_indices=True)
    if np.array_equal(places, common) and np.array_equal(dataset.index, common) and cached.inputs == inputs:
        return cached
    if cached.inputs != inputs:
        dataset = among_inputs(dataset, inputs)
        cached = replace(cached, timeline=dataset.data.timeline, inputs=inputs)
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


def all_or_none(scans: list[CachedScan], results: Iterable[Any], stage: str) -> Iterator[Any]:
    """Yield each scan's result, or raise its error: once the scans are tied together, none can be left out."""
    for done, (scan, result) in enumerate(zip(scans, results, strict=True), start=1):
        log.progress(stage, done, len(scans))
        if isinstance(result, PldsError):
            raise PldsError(f"{scan.job.member.scan}: {result}")
        yield result


@dataclass
class _Alike:
    """Scans on one grid, all with inputs or none, and the voxels that all have, or with given nodes, any has."""

    scans: list[CachedScan]
    space: Space
    common: Array
    largest: int

    def admit(self, scan: CachedScan, space: Space, index: Array) -> bool:
        places = locate(self.space, space, index)
        if places is None or bool(scan.job.options.inputs) != bool(self.scans[0].job.options.inputs):
            return False
        self.scans.append(scan)
        has = np.zeros((2, self.space.size), bool)
        has[0, self.common] = has[1, places] = True
        self.common = np.flatnonzero(has.any(axis=0) if scan.job.options.nodes else has.all(axis=0))
        self.largest = max(self.largest, len(index))
        return True


def _check_orientation(kinds: list[_Alike]) -> None:
    """Refuse or warn of tables that seem transposed: a study's agree in their regions, not in their lengths."""
    scans = [scan for kind in kinds if isinstance(kind.space, Regions) and not kind.space.named for scan in kind.scans]
    if not scans or scans[0].job.options.orientation != AUTO:
        return
    sideways, widths = 2 * sum(scan.sideways for scan in scans) > len(scans), {kind.space.size for kind in kinds}
    advice = "Add --orientation region-rows if each row is a region, or time-rows if it is a volume."
    if len({scan.timeline.lengths for scan in scans}) == 1 and len(widths) > (1 if sideways else 2):
        raise PldsError(
            f"The tables agree in their rows and not in their columns, as if they were transposed. {advice}"
        )
    if sideways:
        log.warn(f"Most of the tables look transposed, yet their rows were read as time. {advice}")


def _join(most: _Alike, others: _Alike, workers: Workers) -> list[Outcome]:
    """Add scans of another grid to those of `most`, where given nodes allow it. Return the rows of the rest."""
    jobs, grid = [scan.job for scan in others.scans], most.space
    reason = f"Its grid ({others.space}) or its inputs differ from those of most scans ({grid})."
    if not (
        isinstance(grid, Grid)
        and all(in_template(kind.space, kind.scans[0].job.member.scan) for kind in (most, others))
    ):
        return [job.failed(reason) for job in jobs]
    if not jobs[0].options.nodes:
        way_out = " Resample it to theirs, as with nilearn's resample_to_img, or use an atlas with --nodes."
        return [job.failed(reason + way_out) for job in jobs]
    log.warn(f"{log.some([job.name for job in jobs])} were put from their grid ({others.space}) on that of most scans.")
    results = zip(jobs, workers.map(partial(_read, grid=grid), jobs), strict=True)
    return [
        job.failed(result if isinstance(result, PldsError) else reason)
        for job, result in results
        if isinstance(result, PldsError) or not most.admit(*result)
    ]


def _least_covered(scans: list[CachedScan], space: Space) -> str:
    """Return a sentence that names the scans which lack the most of what at least half of them have."""

    def places(scan: CachedScan) -> Array:
        dataset = scan.load()[0]
        return require_same("the study", space, scan.job.name, dataset.space, dataset.index)

    counts = np.zeros(space.size, np.int32)
    for scan in scans:
        counts[places(scan)] += 1
    usual = 2 * counts >= len(scans)
    lacking = {scan.job.name: int(usual.sum() - usual[places(scan)].sum()) for scan in scans}
    worst = [f"{name} ({count})" for name, count in Counter(lacking).most_common(3) if count]
    return f" These lack the most: {', '.join(worst)}." * bool(worst)


def _all_inputs(scans: list[CachedScan], options: GroupOptions) -> list[str]:
    """Return every scan's inputs, after telling of those that some scans lack."""
    names = list(Counter(name for scan in sorted(scans, key=lambda scan: -len(scan.inputs)) for name in scan.inputs))
    for name in names:
        if lacking := [scan.job.name for scan in scans if name not in scan.inputs]:
            log.warn(f"{name} does not occur in {log.some(lacking)}, so it is tested among the other scans.")
    contrasts_of(names, options.difference)
    return names


def read_all(jobs: list[Job], options: GroupOptions, workers: Workers) -> Scans:
    """Return the scans that can be read and lie on the commonest grid, cleaned and cut to their common voxels."""
    if options.dim == AUTO and not options.nodes and options.dim_from == "mean":
        dim = mean_dimension(jobs, workers) or 1
        jobs = [job.with_dim(dim) for job in jobs]
    kinds: list[_Alike] = []
    failed = []
    for done, (job, result) in enumerate(zip(jobs, workers.map(_read, jobs), strict=True), start=1):
        log.progress("Reading", done, len(jobs))
        if isinstance(result, PldsError):
            failed.append(job.failed(result))
        elif not any(kind.admit(*result) for kind in kinds):
            kinds.append(_Alike([result[0]], result[1], result[2], len(result[2])))
    _check_orientation(kinds)
    kinds.sort(key=lambda kind: -len(kind.scans))
    failed += [row for kind in kinds[1:] for row in _join(kinds[0], kind, workers)]
    order = {job.name: k for k, job in enumerate(jobs)}
    kinds[0].scans.sort(key=lambda scan: order[scan.job.name])
    _tell_of(failed, len(jobs) - len(failed))
    scans, voxels, largest = kinds[0].scans, MapWriter(kinds[0].space, kinds[0].common), kinds[0].largest
    if len(voxels.index) < largest:
        tell = log.warn if len(voxels.index) < 0.8 * largest else log.info
        tell(
            f"Using the {len(voxels.index)} {voxels.space.unit} that all scans have; the largest has {largest}."
            + _least_covered(scans, voxels.space)
        )
    if len(voxels.index) <= (1 if options.nodes or jobs[0].options.dim == AUTO else jobs[0].options.dim):
        raise PldsError(
            f"The scans have only {len(voxels.index)} {voxels.space.unit} in common. Check their registration."
        )
    if len({round(scan.tr, 3) for scan in scans if scan.tr}) > 1:
        log.warn("The scans have different repetition times, so an edge does not mean the same in all of them.")
    narrowed = workers.map(partial(_restrict, voxels.space, voxels.index, _all_inputs(scans, options)), scans)
    space = with_column_atlas(voxels.space, options.column_atlas, options.column_names)
    return Scans(list(all_or_none(scans, narrowed, "Common voxels")), replace(voxels, space=space), failed)
