"""How hot loops are compiled."""

from numba import njit

#: Runs without the GIL, so that threads scale, and is cached on disk between runs.
kernel = njit(nogil=True, cache=True, error_model="numpy")
#: The same, but it may multiply and add in one instruction, which rounds once in place of twice.
fused_kernel = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})
