"""How hot loops are compiled."""

from numba import njit

#: Runs without the GIL, so that threads scale, and is cached on disk between runs.
kernel = njit(nogil=True, cache=True, error_model="numpy")
