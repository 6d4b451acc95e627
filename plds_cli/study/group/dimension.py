"""The number of networks that a group's scans share."""

from dataclasses import replace

from plds_cli import log
from plds_cli.errors import PldsError
from plds_cli.inputs.masks.positions import geometry
from plds_cli.model.selection.dimension import Dimension, group_dimension, spread_evenly
from plds_cli.options.groups import AUTO
from plds_cli.results.maps import MapWriter
from plds_cli.results.study import Outcome
from plds_cli.steps.choose import warn_of_noise
from plds_cli.study.group.cache import Cached, require_two
from plds_cli.study.members import announce
from plds_cli.study.workers import Workers


def judged_dimension(scans: list[Cached], voxels: MapWriter) -> Dimension:
    """Return the d that the scans support together, or how the given one stands to their noise."""
    given, data = scans[0].job.options.dim, [scan.data() for scan in spread_evenly(scans)]
    found = group_dimension(data, geometry(voxels.space, voxels.index), None if given == AUTO else given)
    if given == AUTO:
        log.info(f"Chose d = {found.dim} for all {len(scans)} scans together, from {found.reason}. Set it with -d.")
    warn_of_noise("The group", found.dim, found.above_noise)
    return found


def _start(scan: Cached) -> None:
    scan.start()


def started(scans: list[Cached], dim: int, workers: Workers) -> tuple[list[Cached], list[Outcome]]:
    """Return the scans, each with its start at `dim` networks, and the failures of those that are too short for it."""
    kept, failed = [], []
    scans = [replace(scan, job=replace(scan.job, options=replace(scan.job.options, dim=dim))) for scan in scans]
    for scan, error in zip(scans, workers.map(_start, scans), strict=True):
        if isinstance(error, PldsError):
            failed.append(scan.job.failed(error))
            announce(failed[-1], len(failed), len(scans))
        else:
            kept.append(scan)
    require_two(len(kept), len(scans))
    return kept, failed
