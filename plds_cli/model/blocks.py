"""Work on blocks of voxels, in threads.

BLAS is held to one thread and the blocks are shared out instead. Small matrices then never wake a thread pool, the
element-wise work runs in parallel too, and sums come out the same for any number of threads.
"""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

BLOCK = 1024
# Under this many multiplications, handing work to a thread costs more than it saves.
WORTH_THREADS = 4e7

_threads: ContextVar[int] = ContextVar("threads", default=1)


def available_threads() -> int:
    """The cores this process may use, by its CPU affinity and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(asked)) if asked.isdecimal() and int(asked) > 0 else cores


@lru_cache(maxsize=1)
def _pools(modules: int) -> ThreadpoolController:
    """Finding the thread pools takes milliseconds, so it is done again only once more modules are loaded."""
    return ThreadpoolController()


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    token = _threads.set(count or available_threads())
    try:
        with _pools(len(sys.modules)).limit(limits=1):
            yield
    finally:
        _threads.reset(token)


def threaded_blas(work: float) -> AbstractContextManager[object]:
    """Lend the threads to BLAS, for calls of `work` multiplications that do not split by voxel."""
    worthwhile = _threads.get() > 1 and work > 2 * WORTH_THREADS
    return _pools(len(sys.modules)).limit(limits=_threads.get(), user_api="blas") if worthwhile else nullcontext()


def blocks(size: int, width: int = BLOCK) -> list[slice]:
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def map_blocks(function: Callable[[slice], Result], size: int, work: float, width: int = BLOCK) -> Iterator[Result]:
    """Yield `function(block)` in order, for blocks that cover `size` voxels at `work` multiplications in all."""
    threads = _threads.get()
    if threads == 1 or work < WORTH_THREADS:
        yield from map(function, blocks(size, width))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for block in blocks(size, width):
            pending.append(pool.submit(function, block))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def for_blocks(function: Callable[[slice], None], size: int, work: float, width: int = BLOCK) -> None:
    """Run a function that writes its own part of the result."""
    deque(map_blocks(function, size, work, width), maxlen=0)
