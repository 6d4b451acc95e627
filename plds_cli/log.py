"""Messages and progress. Everything goes through the `plds` logger; warnings are also kept for the result."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("plds")

_muted: ContextVar[bool] = ContextVar("muted", default=False)
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
progress_sink: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress_sink", default=None)


def info(message: str) -> None:
    if not _muted.get():
        logger.info(message)


def warn(message: str) -> None:
    """Tell the user something that bears on how far the result can be trusted."""
    if not _muted.get() and not any(message in collected for collected in _collectors.get()):
        logger.warning(message)
    for collected in _collectors.get():
        if message not in collected:
            collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives every warning given inside the block."""
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Show nothing of one scan among many. Its warnings reach only the collectors opened inside the block."""
    tokens = _muted.set(True), _collectors.set(())
    try:
        yield
    finally:
        _muted.reset(tokens[0])
        _collectors.reset(tokens[1])


def progress(stage: str, done: int, total: int) -> None:
    """Advance the progress bar, if there is one."""
    if (sink := progress_sink.get()) and not _muted.get():
        sink(stage, done, total)


def some(names: Sequence[object], most: int = 6) -> str:
    """Return the first few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + f" and {len(names) - most} more" * (len(names) > most)
