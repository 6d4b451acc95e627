"""Map a function over scans: here, or in processes on this machine. Results come in order."""

import os
import pickle
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from plds_cli import log
from plds_cli.errors import PldsError, UsageError
from plds_cli.inputs.limits import share_memory
from plds_cli.memory import tune_memory
from plds_cli.options.commands import StudyOptions
from plds_cli.results.staging import writing
from plds_cli.threads import available_threads, use_threads

RETRIES = 2
LARGE_BYTES = 2**16  # what a pipe holds
WATCH_SECONDS = 0.1  # how often a worker looks whether its parent is still there
DIED = "Its worker process died each time, most likely for lack of memory. Use fewer --jobs or a smaller mask."


def run_one(function: Callable[[Any], Any], item: Any, threads: int | None) -> Any:
    """Return the function's result, or its error, so that one scan does not stop the rest."""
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
        self.scratch: Path | None = None  # a folder that all workers see, through which large things may go

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return (run_one(function, item, self.threads) for item in items)

    def later(self, function: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
        """Return a call that gives `function(item)`, or raises its error. An idle process may begin on it now."""
        return partial(function, item)


class Parallel(Workers):
    """Keeps a few items ahead of the reader, so that results never pile up in memory."""

    lost: tuple[type[BaseException], ...]
    retries = RETRIES

    def width(self) -> int:
        raise NotImplementedError

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        raise NotImplementedError

    @contextmanager
    def _sent_once(self, function: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        """Yield a stand-in that reads the function from a file, if it holds much, as a group's maps."""
        if not self.scratch or len(pickled := pickle.dumps(function)) < LARGE_BYTES:
            yield function
            return
        with writing(self.scratch):
            (path := self.scratch / f"{uuid4()}.task").write_bytes(pickled)
        del pickled
        try:
            yield partial(_call_stored, path)
        finally:
            path.unlink(missing_ok=True)

    def _result(self, function: Callable[[Any], Any], item: Any, future: Any) -> Any:
        for attempt in range(self.retries + 1):
            try:
                return (self.submit(function, item) if attempt else future).result()
            except self.lost:
                continue
        return PldsError(DIED)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        pending: deque[tuple[Any, Any]] = deque()
        with self._sent_once(function) as sent:
            for item in items:
                pending.append((item, self.submit(sent, item)))
                if len(pending) > 4 * self.width():
                    yield self._result(sent, *pending.popleft())
            while pending:
                yield self._result(sent, *pending.popleft())


@lru_cache(1)
def _stored(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _call_stored(path: Path, item: Any) -> Any:
    return _stored(path)(item)


class Processes(Parallel):
    lost = (BrokenExecutor,)

    def __init__(self, jobs: int, threads: int | None, stack: ExitStack) -> None:
        super().__init__(threads or max(1, available_threads() // jobs))
        self.jobs = jobs
        self.executor = self._start()
        stack.callback(lambda: self.executor.shutdown(kill_workers=True))

    def _start(self) -> Any:
        from loky import ProcessPoolExecutor

        environment = {"OPENBLAS_NUM_THREADS": "1", "PYTHONFAULTHANDLER": ""}
        return ProcessPoolExecutor(self.jobs, env=environment, initializer=_begin, initargs=(os.getpid(), self.jobs))

    def width(self) -> int:
        return self.jobs

    def later(self, function: Callable[[Any], Any], item: Any) -> Callable[[], Any]:
        future = self.submit(function, item)

        def result() -> Any:
            with suppress(*self.lost):
                if not isinstance(value := future.result(), PldsError):
                    return value
            return function(item)  # a worker only saves time, so its failure must cost nothing else

        return result

    def submit(self, function: Callable[[Any], Any], item: Any) -> Any:
        try:
            return self.executor.submit(run_one, function, item, self.threads)
        except BrokenExecutor:
            self.executor = self._start()
            return self.executor.submit(run_one, function, item, self.threads)


def _begin(parent: int, jobs: int) -> None:
    # Ctrl-C reaches every process of the terminal. The parent alone answers it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_memory()
    share_memory(jobs)
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def _leave_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(WATCH_SECONDS)
    os._exit(1)


@contextmanager
def start_workers(options: StudyOptions, count: int) -> Iterator[Workers]:
    """Yield the workers that the options ask for, for `count` scans."""
    if options.scheduler and options.jobs > 1:
        raise UsageError("Give --jobs or --scheduler, not both.")
    with ExitStack() as stack:
        if options.scheduler:
            from plds_cli.study.cluster import Cluster

            yield Cluster(options.scheduler, options.threads, stack)
        elif min(options.jobs, count) > 1:
            yield Processes(min(options.jobs, count), options.threads, stack)
        else:
            yield Workers(options.threads)
