"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

#: ``_QuickCache`` leans on numba's internals, so any later release gets the usual cache.
_LAST_TRIED = (0, 68)


class _QuickCache(FunctionCache):
    """Loads machine code without first importing the whole compiler, a sixth of the start-up."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(loop: F) -> F:
    """Runs without the GIL, so that threads scale, and is cached on disk between runs."""
    compiled: Any = numba.njit(nogil=True, cache=True, error_model="numpy")(loop)
    if numba.version_info.short <= _LAST_TRIED:
        compiled._cache = _QuickCache(loop)
    return cast(F, compiled)
