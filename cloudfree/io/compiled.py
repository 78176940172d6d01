"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(loop: F) -> F:
    """Runs without the GIL, so that threads scale, and is cached on disk between runs."""
    return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(loop))
