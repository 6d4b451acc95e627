"""How a process that plds owns manages its memory. A program that only imports plds keeps its own settings."""

import atexit
import gc
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
KEPT_BYTES = 2**25  # the largest block that glibc will take from its heap


def tune_memory() -> None:
    import ctypes

    # Imports make many objects and little garbage. Searching them often, and again at exit, is wasted time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Each thread would get a heap, and what one has freed would be of no use to the others.
        mallopt(M_ARENA_MAX, 1)
        # Fresh pages from the system cost more than most arithmetic on them, so freed ones are kept for the next array.
        mallopt(M_MMAP_THRESHOLD, KEPT_BYTES)
        mallopt(M_TRIM_THRESHOLD, 2 * KEPT_BYTES)
