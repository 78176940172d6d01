"""This machine's processors and memory."""

import ctypes
import os
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # glibc's malloc.h


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def trim_heap() -> None:
    """Hand freed memory back between stages. glibc keeps it for threads that have ended."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def tune_process() -> None:
    """For a process that does nothing but jobs. A notebook's own is left as it is."""
    # A kernel that ends must wait this long for a thread that is in Python. The default is 5 ms.
    sys.setswitchinterval(0.001)
    # glibc gives each block's buffers back to the system, which then has to clear them again.
    with suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        mallopt(_M_ARENA_MAX, 1)  # or each thread would keep its own
