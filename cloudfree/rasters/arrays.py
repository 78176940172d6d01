"""The named arrays of a NetCDF file or a Zarr store, through each format's own library."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cloudfree.errors import CloudfreeError, ReadError
from cloudfree.remote.files import download
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from cloudfree.text.locations import file_name, is_url, redact

_NETCDF_LOCK = threading.RLock()  # the NetCDF library is not thread-safe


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

    #: The bytes that came over the network while it was open.
    fetched: int

    def paths(self) -> list[str]:
        """Those of all arrays."""

    def array(self, path: str) -> Array | None: ...

    def attrs(self, group: str) -> Mapping[str, Any]: ...


class _NetcdfArrays:
    fetched = 0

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
def open_arrays(asset: Asset, store: Store) -> Iterator[Arrays]:
    """Open a local or remote cube. A remote NetCDF file is downloaded whole."""
    try:
        if asset.format == "zarr":
            from cloudfree.rasters.zarr_arrays import ZarrArrays  # zarr is slow to import

            yield ZarrArrays(asset, store)
            return
        import netCDF4

        path = download(asset) if is_url(asset.href) else Path(asset.href)
        with _NETCDF_LOCK, netCDF4.Dataset(path) as file:
            yield _NetcdfArrays(file)
    except CloudfreeError:
        raise
    except Exception as error:  # the libraries and their codecs share no class of error
        kind = "Zarr" if asset.format == "zarr" else "NetCDF"
        raise ReadError(
            f"{file_name(asset.href)} is missing, damaged or not {kind} ({redact(error)})"
        ) from None
