"""Start the workers that the options ask for."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from plds_cli.errors import UsageError
from plds_cli.options.commands import StudyOptions
from plds_cli.study.cluster import Cluster
from plds_cli.study.workers import Processes, Workers


@contextmanager
def start_workers(options: StudyOptions, count: int) -> Iterator[Workers]:
    """Workers for `count` scans."""
    if options.scheduler and options.jobs > 1:
        raise UsageError("Give --jobs or --scheduler, not both.")
    with ExitStack() as stack:
        if options.scheduler:
            yield Cluster(options.scheduler, options.threads, stack)
        elif min(options.jobs, count) > 1:
            yield Processes(min(options.jobs, count), options.threads, stack)
        else:
            yield Workers(options.threads)
