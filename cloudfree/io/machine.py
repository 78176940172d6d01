"""This machine's processors and memory."""

import ctypes
import os
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # glibc's malloc.h


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def trim_heap() -> None:
    """Hand freed memory back between stages."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def tune_process() -> None:
    """For a process that does nothing but composites. A notebook's own is left as it is."""
    # glibc gives large arrays back to the system at once, which then has to clear every page of the
    # next. Here they stay in one heap for all threads, until ``trim_heap`` is called.
    with suppress(AttributeError, OSError, TypeError):  # another C library
        for setting in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(*setting)
