"""A study's way from its files to its `Group`. Start reading here; `steps/pipeline.py` is its twin for one scan."""

import shutil
from pathlib import Path

from plds_cli.options.commands import GroupOptions
from plds_cli.results.group import Group
from plds_cli.study.group.measuring import measure_all, personalise
from plds_cli.study.group.pooling import pool
from plds_cli.study.group.reading import SCRATCH, read_all
from plds_cli.study.group.sharing import fit_shared
from plds_cli.study.jobs import Job
from plds_cli.study.workers import Workers


def fit_group(jobs: list[Job], options: GroupOptions, workers: Workers, folder: Path, warnings: list[str]) -> Group:
    """Return the group of these scans. What is kept of each scan is written into `folder` as it comes."""
    workers.scratch = folder / SCRATCH
    scans = read_all(jobs, options, workers)
    scans, shared, parameters = fit_shared(scans, options, workers)
    measured = measure_all(scans, shared, parameters, workers)
    group = pool(scans, shared, measured, options, folder, warnings, workers)
    if group.measures.prior and not options.light:
        personalise(scans, group.measures.prior, workers)
    shutil.rmtree(folder / SCRATCH)
    return group
