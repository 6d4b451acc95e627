"""`plds group`."""

import tempfile
from pathlib import Path
from typing import Any, cast

import numpy as np

from plds_cli import log
from plds_cli.errors import UsageError
from plds_cli.inputs.discovery.members import find_members, warn_of_tasks
from plds_cli.inputs.files import distinct_names
from plds_cli.options.commands import GroupOptions
from plds_cli.options.config import configured
from plds_cli.options.in_memory import scans_as_files
from plds_cli.options.signature import takes
from plds_cli.results import names
from plds_cli.results.group import Group
from plds_cli.results.group_folder import write_group
from plds_cli.results.staging import Destination
from plds_cli.steps.read import as_list, files_named
from plds_cli.study.comparing import page_of_group
from plds_cli.study.found import found_rows, write_found
from plds_cli.study.group.pipeline import fit_group
from plds_cli.study.jobs import choices, make_jobs
from plds_cli.study.workers import start_workers


@takes(GroupOptions)
def group(sources: Any, output: str | Path | None = None, *, config: str | Path | None = None, **options: Any) -> Group:
    """Fit maps that all scans of a study share, and test the population's graph.

    Parameters
    ----------
    sources : scan, or list of scans
        Scans as paths, images, arrays or DataFrames; folders of scans, an fMRIPrep folder, or a table that lists scans.
    output : path, optional
        The folder to write. Without one, nothing is written, and the group is `light`.

    Returns
    -------
    Group
        Its `maps_img()` are the networks, and its `graph_table()` the tested edges. As a list, it holds the rows of
        `summary.tsv`. A scan that cannot be fitted has the status "failed", and raises nothing. With `dry_run`, it
        is only a list, of the rows of `found.tsv`.

    Examples
    --------
    >>> import plds_cli as plds
    >>> scans = plds.simulate("sim", n_subjects=2, n_sessions=1, dim=3, volumes=100)
    >>> group = plds.group(scans, dim=3)
    >>> group.maps_img().shape[-1], [row["status"] for row in group]
    (3, ['done', 'done'])
    """
    options = options if output else options | {"light": True}
    with configured(GroupOptions, config, options) as (chosen, warnings), scans_as_files(as_list(sources)) as paths:
        if extra := [name for name in ("report", "melodic") if chosen.light and getattr(chosen, name)]:
            raise UsageError(f"--{extra[0]} writes into each scan's folder, and --light makes none. Leave one out.")
        members = find_members(paths, chosen)
        account = found_rows(members, make_jobs(members, [""] * len(members), chosen, Path()))
        if chosen.dry_run:
            return cast(Group, account)
        warn_of_tasks([member.scan for member in members])
        inputs = [*(member.scan for member in members), *files_named(chosen), config]
        destination = Destination.claim(output, "group", chosen.overwrite, inputs) if output else None
        stage: Any = destination.staged() if destination else tempfile.TemporaryDirectory()
        with stage as place, start_workers(chosen, len(members)) as workers:
            folder = Path(place)
            jobs = make_jobs(members, distinct_names([choices(member) for member in members]), chosen, folder)
            result = fit_group(jobs, chosen, workers, folder, warnings)
            if destination:
                log.progress("Writing", 1, 1)
                write_found(folder, account)
                write_group(folder, result)
                (folder / names.REPORT).write_bytes(page_of_group(result, workers=workers))
            else:
                result.arrays = {path.stem: np.load(path) for path in (folder / names.MEASURES).glob("*.npy")}
        result.folder = destination.path.absolute() if destination else None
        return result
