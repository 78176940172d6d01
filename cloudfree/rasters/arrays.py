"""What a NetCDF file and a Zarr store both are: named arrays in groups."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


@dataclass(frozen=True)
class Array:
    """One variable, with its values as they are stored."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: None where the values lie in one piece, of which any part can be read.
    chunks: tuple[int, ...] | None
    dtype: np.dtype
    attrs: Mapping[str, Any]
    read: Callable[[Any], np.ndarray]


class Arrays(Protocol):
    """An open file or store. A path is the names of groups and then an array's, joined by /."""

    def paths(self) -> list[str]:
        """Those of all arrays."""

    def array(self, path: str) -> Array | None: ...

    def attrs(self, group: str) -> Mapping[str, Any]: ...
