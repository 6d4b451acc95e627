"""Map a function over scans: here, in processes on this machine, or on a Dask cluster. Results come in order."""

import os
import signal
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.model.blocks import available_threads, use_threads
from plds_cli.options.commands import Study

RETRIES = 2
CONNECT_SECONDS = 20
IDLE_SECONDS = 10  # after which a worker leaves, even if the process that started it was killed
DIED = "Its worker process died each time, most likely for lack of memory. Use fewer --jobs or a smaller mask."


def _run(function: Callable[[Any], Any], item: Any, threads: int | None) -> Any:
    """A failure is returned, not raised, so that one scan does not stop the rest."""
    with use_threads(threads), log.muted(), warnings.catch_warnings(action="ignore"):
        try:
            return function(item)
        except PldsError as error:
            return error
        except Exception as error:
            log.logger.debug("Unexpected failure", exc_info=True)
            return PldsError(f"Unexpected {type(error).__name__}: {error}")


class Workers:
    """Runs everything in this process. `map` yields each item's result, or the PldsError that it ended in."""

    def __init__(self, threads: int | None) -> None:
        self.threads = threads

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return (_run(function, item, self.threads) for item in items)


class _Parallel(Workers):
    """Keeps a few items ahead of the reader, so that results never pile up in memory."""

    lost: tuple[type[BaseException], ...]

    def width(self) -> int:
        raise NotImplementedError

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        raise NotImplementedError

    def _result(self, function: Callable[[Any], Any], item: Any, future: Any) -> Any:
        for attempt in range(RETRIES + 1):
            try:
                return (self.submit(function, item) if attempt else future).result()
            except self.lost:
                continue
        return PldsError(DIED)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        pending: deque[tuple[Any, Any]] = deque()
        for item in items:
            pending.append((item, self.submit(function, item)))
            if len(pending) > 4 * self.width():
                yield self._result(function, *pending.popleft())
        while pending:
            yield self._result(function, *pending.popleft())


class _Processes(_Parallel):
    lost = (BrokenExecutor,)

    def __init__(self, jobs: int, threads: int | None, stack: ExitStack) -> None:
        super().__init__(threads or max(1, available_threads() // jobs))
        self.jobs = jobs
        self.executor = self._start()
        stack.callback(lambda: self.executor.shutdown(kill_workers=True))

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        environment = {"OPENBLAS_NUM_THREADS": "1", "PYTHONFAULTHANDLER": ""}
        return ProcessPoolExecutor(self.jobs, timeout=IDLE_SECONDS, env=environment, initializer=_ignore_interrupt)

    def width(self) -> int:
        return self.jobs

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        try:
            return self.executor.submit(_run, function, item, self.threads)
        except BrokenExecutor:
            self.executor = self._start()
            return self.executor.submit(_run, function, item, self.threads)


def _ignore_interrupt() -> None:
    """Ctrl-C reaches every process of the terminal. The parent alone answers it, and stops the workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Cluster(_Parallel):
    """Dask itself reruns the tasks of a worker that dies."""

    def __init__(self, address: str, threads: int | None, stack: ExitStack) -> None:
        super().__init__(threads or 1)
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise PldsError("--scheduler needs Dask. Install plds with its 'cluster' extra.") from None
        where = {"scheduler_file": address} if os.path.isfile(address) else {"address": address}
        try:
            self.client = stack.enter_context(Client(**where, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise PldsError(
                f"No Dask scheduler answers at {address} ({error}). Check the address, or use --jobs."
            ) from error
        self.lost = (KilledWorker,)
        if not self.client.nthreads():
            log.info(f"Waiting for workers to join {address}.")

    def width(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        return self.client.submit(_run, function, item, self.threads, pure=False)


@contextmanager
def start_workers(options: Study, count: int) -> Iterator[Workers]:
    """Workers for `count` scans."""
    if options.scheduler and options.jobs > 1:
        raise UsageError("Give --jobs or --scheduler, not both.")
    with ExitStack() as stack:
        if options.scheduler:
            yield _Cluster(options.scheduler, options.threads, stack)
        elif min(options.jobs, count) > 1:
            yield _Processes(min(options.jobs, count), options.threads, stack)
        else:
            yield Workers(options.threads)
