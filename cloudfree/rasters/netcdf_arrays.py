"""A NetCDF file's arrays."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import netCDF4
import numpy as np

from cloudfree.io.store import Store
from cloudfree.rasters.base import Array, Arrays
from cloudfree.rasters.remote_files import as_local
from cloudfree.sensors.scene import Asset

_LIBRARY_LOCK = threading.RLock()  # the NetCDF library is not thread-safe


class _NetcdfArrays:
    def __init__(self, file: Any) -> None:
        file.set_auto_maskandscale(False)
        self._groups, waiting = {}, [file]
        while waiting:
            group = waiting.pop()
            self._groups[group.path.strip("/")] = group
            waiting += group.groups.values()

    def paths(self) -> list[str]:
        groups = self._groups.items()
        return [f"{path}/{name}".lstrip("/") for path, group in groups for name in group.variables]

    def array(self, path: str) -> Array | None:
        group, _, name = path.rpartition("/")
        if group not in self._groups or name not in self._groups[group].variables:
            return None
        own = self._groups[group].variables[name]
        dtype, chunks = np.dtype(own.dtype), own.chunking()
        if str(own.__dict__.get("_Unsigned")).lower() == "true":  # NetCDF 3 has no such type
            dtype = np.dtype(f"u{dtype.itemsize}")
        return Array(
            own.dimensions,
            own.shape,
            tuple(chunks) if isinstance(chunks, list) else None,
            dtype,
            own.__dict__,
            partial(_stored_values, own, dtype),
        )

    def attrs(self, group: str) -> Mapping[str, Any]:
        return self._groups[group].__dict__


def _stored_values(variable: Any, dtype: np.dtype, key: Any) -> np.ndarray:
    values = np.asarray(variable[key])
    return values.astype(dtype) if dtype.kind == "u" else values


@contextmanager
def open_netcdf(asset: Asset, store: Store) -> Iterator[Arrays]:
    """A remote file is downloaded whole."""
    with as_local(asset, store) as path, _LIBRARY_LOCK, netCDF4.Dataset(path) as file:
        yield _NetcdfArrays(file)
