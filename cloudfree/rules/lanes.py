"""What the kernels of the fit through time share. They work on pixels side by side, in lanes."""

import numpy as np

from cloudfree.machine.compiled import kernel

LANES = 256
_F = np.float32
ZERO, ONE, TINY = _F(0), _F(1), _F(1e-20)
#: Two values are one unit apart when they differ by this many DN and this share of their sum.
UNIT_DN, UNIT_SHARE = _F(200), _F(0.1)


@kernel
def filled(value: np.float32) -> np.ndarray:
    """Arrays of their own cannot overlap, which lets the compiler vectorise the loops on them."""
    lanes = np.empty(LANES, _F)
    for lane in range(LANES):
        lanes[lane] = value
    return lanes


@kernel
def units_apart(one: np.float32, other: np.float32) -> np.float32:
    """The difference of two values in DN, in units that grow with their brightness."""
    return (one - other) / (UNIT_DN + UNIT_SHARE * (abs(one) + abs(other)))
