"""One run of a scan: which volumes count, and what to regress out of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.regressors.censoring import read_censored
from plds_cli.inputs.regressors.confounds import read_confounds, regressors, unsteady
from plds_cli.inputs.regressors.motion import framewise_displacement, head_motion, known_displacement
from plds_cli.inputs.scans.images import Source
from plds_cli.inputs.scans.series import runs_of
from plds_cli.inputs.scans.timing import repetition_time, start_time, volume_times
from plds_cli.model.core.records import Array
from plds_cli.options.declare import flag
from plds_cli.options.groups import AUTO, Cleaning

LEAST_VOLUMES = 6


@dataclass(frozen=True)
class Run:
    source: Source
    tr: float | None
    cycles_per_volume: float  # the high-pass cut; 0 without one
    confound_names: list[str]
    confounds: Array  # (volumes after --drop-first, k)
    censored: Array  # (volumes after --drop-first,)
    files: list[Path]  # the confound and censor files that were read
    motion: Array | None = None  # (volumes after --drop-first, 6)
    displacement: Array | None = None  # (volumes after --drop-first,) framewise, mm
    start: float = 0.0  # the time of the first stored volume, s
    measured: Array | None = None  # (fitted volumes, 6) the motion that the images themselves show, mm
    times: Array | None = None  # of the stored volumes, s, where the sidecar lists them

    @property
    def length(self) -> int:
        return len(self.censored)

    @property
    def first_volume(self) -> int:
        """The first volume after --drop-first, counted in the file."""
        return self.source.offset + self.source.length - self.length


def per_run(name: str, files: Sequence[str], count: int) -> list[str | None]:
    if not files or tuple(files) == (AUTO,):
        return [files[0] if files else None] * count
    if len(files) != count:
        raise UsageError(
            f"{flag(name)} was given {len(files)} time(s) for {count} scan(s). Give it once for each, in order."
        )
    return list(files)


def plan_runs(sources: list[Source], options: Cleaning) -> list[Run]:
    """Read everything about the runs but their voxels, so that a mistake shows before the slow part."""
    for name in ("fd_threshold", "confound_columns", "confound_strategy"):
        if getattr(options, name) and not options.confounds:
            raise UsageError(f"{flag(name)} needs a table to work from. Add --confounds FILE, or --confounds auto.")
    parts = [runs_of(source, options.run_lengths) for source in sources]
    runs = [run for each in parts for run in each]
    # Tables go with the runs that are joined in a file, or with the whole file.
    by_file = len(runs) not in (len(options.confounds), len(options.censor), len(sources))
    planned, whole = (sources, replace(options, drop_first=0)) if by_file else (runs, options)
    confounds, censors = (per_run(name, getattr(options, name), len(planned)) for name in ("confounds", "censor"))
    plans = [_plan(*files, whole) for files in zip(planned, confounds, censors, strict=True)]
    if not by_file:
        return plans
    return [_part(plan, run, options) for plan, each in zip(plans, parts, strict=True) for run in each]


def _part(whole: Run, source: Source, options: Cleaning) -> Run:
    """Return one of the runs that are joined in a file, with its rows of the file's tables."""
    rows = slice(source.offset + options.drop_first, source.offset + source.length)
    tables = {name: getattr(whole, name) for name in ("confounds", "censored", "motion", "displacement")}
    cut: dict[str, Any] = {name: values[rows] for name, values in tables.items() if values is not None}
    return replace(_plan(source, None, None, options), confound_names=whole.confound_names, files=whole.files, **cut)


def _plan(source: Source, confounds: str | None, censor: str | None, options: Cleaning) -> Run:
    length = source.length - options.drop_first
    if length < LEAST_VOLUMES:
        after = f", of which --drop-first takes {options.drop_first}" if options.drop_first else ""
        raise PldsError(
            f"{source.path} has too few volumes: {source.length}{after}. A run needs at least {LEAST_VOLUMES}."
        )
    tr = repetition_time(source, options.tr)
    if options.high_pass and tr is None:
        raise PldsError(
            f"--high-pass needs the repetition time (TR), and {source.path} does not give it. Add --tr SECONDS."
        )
    cycles = (options.high_pass or 0) * (tr or 0)
    if cycles >= 0.5:
        raise PldsError(
            f"--high-pass {options.high_pass:g} would remove everything from {source.path} at TR {tr:g} s. "
            "Give it in Hz, such as 0.01."
        )

    names: list[str] = []
    values, censored, files = np.zeros((length, 0)), np.zeros(length, bool), []
    motion = displacement = None
    if confounds:
        table = read_confounds(confounds, source.path, source.length, options.drop_first, options.motion_layout)
        names, values = regressors(table, options)
        files.append(table.path)
        motion, displacement = head_motion(table), known_displacement(table, options.head_radius)
        censored |= unsteady(table, names)
        if options.fd_threshold:
            censored |= framewise_displacement(table, options.head_radius) > options.fd_threshold
    if censor:
        censored |= read_censored(Path(censor), source.length, options.drop_first, options.censor_marks)
        files.append(Path(censor))
    if censored.all():
        raise PldsError(
            f"All volumes of {source.path} are censored. Check --censor, --censor-marks and --fd-threshold."
        )
    return Run(
        source,
        tr,
        cycles,
        names,
        values,
        censored,
        files,
        motion,
        displacement,
        start_time(source),
        times=None if source.file_length else volume_times(source),
    )


def blank_volumes(Y: Array) -> Array:
    """Return True for each row that holds nothing but zeros and gaps."""
    blank = ~np.isfinite(Y[:, 0]) | (Y[:, 0] == 0)
    for t in np.flatnonzero(blank):
        blank[t] = not np.any(Y[t], where=np.isfinite(Y[t]))
    return blank
