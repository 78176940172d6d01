"""A variable of a NetCDF or Zarr cube as a raster, with one band for each of its planes."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product, zip_longest
from typing import Any

import numpy as np
from pyproj import CRS

from cloudfree.errors import CloudfreeError, ReadError
from cloudfree.geo.crs import LONLAT, crs_name
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.io.dates import find_time
from cloudfree.io.locations import file_name, is_url, redact
from cloudfree.io.store import Store
from cloudfree.rasters.base import Array, Arrays, Block, Header, Raster, check_claims
from cloudfree.rasters.hdf4 import grid_extent
from cloudfree.sensors.scene import Asset

#: By the names of dimensions, and by what CF has their coordinates say.
_DOWN = ("y", "ydim", "lat", "latitude", "northing", "projection_y_coordinate", "degrees_north")
_ACROSS = ("x", "xdim", "lon", "longitude", "easting", "projection_x_coordinate", "degrees_east")
_BASELINES = ("s2:processing_baseline", "sentinel2:processing_baseline", "processing_baseline")
_CRS_ATTRS = ("crs_wkt", "spatial_ref", "proj:wkt2", "proj:code", "proj:epsg", "crs", "epsg")
_CRS_VARIABLES = ("spatial_ref", "crs", "epsg")
_STRIP = 256  # rows, for values that are not in chunks
#: Dates x bands of one variable. Sentinel-2 has 1,500 passes of 13 bands in ten years.
MOST_PLANES = 100_000


@contextmanager
def open_arrays(asset: Asset, store: Store) -> Iterator[Arrays]:
    """Open a local or remote cube with its format's library, which is slow to import."""
    try:
        if asset.format == "zarr":
            from cloudfree.rasters.zarr_arrays import ZarrArrays

            yield ZarrArrays(asset, store)
        else:
            from cloudfree.rasters.netcdf_arrays import open_netcdf

            with open_netcdf(asset, store) as arrays:
                yield arrays
    except CloudfreeError:
        raise
    except Exception as error:  # the libraries and their codecs share no class of error
        kind = "Zarr" if asset.format == "zarr" else "NetCDF"
        raise ReadError(
            f"{file_name(asset.href)} is missing, damaged or not {kind} ({redact(error)})"
        ) from None


def _beside(arrays: Arrays, path: str, name: str) -> Array | None:
    """The array of that name in the same group as the one at ``path``, or in one above."""
    groups = path.split("/")[:-1]
    paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))
    return next(filter(None, map(arrays.array, paths)), None)


def _axis_names(arrays: Arrays, path: str, dim: str) -> set[str]:
    """A dimension's name, and what its coordinate says that it is."""
    is_known = dim.lower() in ("x", "y", "time", "band")
    coordinate = None if is_known else _beside(arrays, path, dim)
    attrs = coordinate.attrs if coordinate else {}
    return {
        str(each).lower() for each in (dim, *map(attrs.get, ("axis", "standard_name", "units")))
    }


def spatial_axes(arrays: Arrays, path: str) -> tuple[int, int] | None:
    """Which axes of an array of numbers run down and across. If none has a name, the last two."""
    if not (array := arrays.array(path)) or array.dtype.kind not in "uif" or len(array.shape) < 2:
        return None
    if all(str(dim).startswith("phony_dim") for dim in array.dims):  # NetCDF's name for HDF5's
        return len(array.shape) - 2, len(array.shape) - 1
    names = [_axis_names(arrays, path, str(dim)) for dim in array.dims]
    down, across = (
        [at for at, own in enumerate(names) if own & {*kind}] for kind in (_DOWN, _ACROSS)
    )
    return (down[0], across[0]) if down and across else None


class _Variable:
    """An array with its coordinates, which lie in its own group or one above."""

    def __init__(self, arrays: Arrays, asset: Asset) -> None:
        self._arrays, self._name, path = arrays, asset.name, asset.member or ""
        array, axes, self._path = arrays.array(path), spatial_axes(arrays, path), path
        if array is None or axes is None:
            raise ReadError(f"{self._name} is missing, or is no array of numbers over y and x")
        self.array, self.axes = array, axes
        *groups, self._own = path.split("/")
        self._groups = ["/".join(groups[:depth]) for depth in range(len(groups), -1, -1)]
        self.others = [at for at in range(len(array.shape)) if at not in axes]

    def _beside(self, name: str) -> Array | None:
        return _beside(self._arrays, self._path, name)

    def _coordinate(self, axis: int) -> Array | None:
        found = self._beside(self.array.dims[axis]) if self.array.dims else None
        fits = (
            found
            and found.shape[:1] == (self.array.shape[axis],)
            and math.prod(found.shape[1:]) < 256
        )
        return found if fits else None

    def _edge_and_step(self, axis: int) -> tuple[float, float] | None:
        if not (coordinate := self._coordinate(axis)) or coordinate.shape[0] < 2:
            return None
        stored = coordinate.read(...)
        centres = stored.astype(float) * (1000 if coordinate.attrs.get("units") == "km" else 1)
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        slack = abs(step) / 100 + 2 * float(np.spacing(np.abs(stored).max()))
        if (
            not step
            or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() <= slack
        ):
            raise ReadError(f"{self._name} has unevenly spaced {self.array.dims[axis]} coordinates")
        return centres[0] - step * self._place_in_cell(axis, coordinate, centres[0], step), step

    def _place_in_cell(self, axis: int, coordinate: Array, first: float, step: float) -> float:
        """How far into its cell a coordinate lies: a half, unless the cube says otherwise."""
        is_down = axis == self.axes[0]
        if bounds := self._beside(str(coordinate.attrs.get("bounds"))):
            edges = bounds.read(0).astype(float) * (
                1000 if coordinate.attrs.get("units") == "km" else 1
            )
            return float((first - (edges.min() if step > 0 else edges.max())) / step)
        if coordinate.attrs.get("coord_save_mode") == "top-left":  # the sentle package's word
            return float((step > 0) == is_down)
        # stackstac's are corners: whole steps from its transform's origin, even in a cut-out part.
        for attrs in self._descriptions():
            affine, gdal = (_numbers(attrs.get(key)) for key in ("transform", "GeoTransform"))
            stated = affine[:6] or [gdal[at] for at in (1, 2, 0, 4, 5, 3) if len(gdal) == 6]
            if len(stated) == 6:
                size, origin = stated[4:] if is_down else stated[:3:2]
                cells = (first - origin) / size if size else 0.5
                if abs(abs(size / step) - 1) < 1e-3 and abs(cells - round(cells)) < 0.01:
                    return float(size * step < 0)
        return 0.5

    def _descriptions(self) -> Iterator[Mapping[str, Any]]:
        """Where a CRS may be stated, the nearest first."""
        attrs = self.array.attrs
        for name in filter(None, (attrs.get("grid_mapping"), *_CRS_VARIABLES)):
            if (holder := self._beside(str(name))) and math.prod(holder.shape) == 1:
                yield {"epsg": int(holder.read(...))} if name == "epsg" else holder.attrs
        yield attrs
        for group in self._groups:
            yield (own := self._arrays.attrs(group))
            if isinstance(esa := own.get("other_metadata"), dict):
                yield {"crs": esa.get("horizontal_CRS_code") or esa.get("horizontal_crs_code")}

    def _crs(self) -> str | None:
        for attrs in self._descriptions():
            if stated := next((attrs[key] for key in _CRS_ATTRS if attrs.get(key)), None):
                return crs_name(CRS.from_user_input(str(stated)).to_wkt())
            if "grid_mapping_name" in attrs:
                return crs_name(CRS.from_cf(dict(attrs)).to_wkt())
        down = _axis_names(self._arrays, self._path, self.array.dims[self.axes[0]])
        return LONLAT if down & {"lat", "latitude", "degrees_north"} else None

    def extent(self, shape: tuple[int, int]) -> Extent | None:
        if structure := self._arrays.array("HDFEOS INFORMATION/StructMetadata.0"):
            text = b"".join(np.ravel(structure.read(...)).astype(bytes)).decode(errors="replace")
            return grid_extent(text, shape)
        down, across = map(self._edge_and_step, self.axes)
        if not (down and across and (crs := self._crs())):
            return None
        return Extent(
            crs=crs, transform=(across[1], 0, across[0], 0, down[1], down[0]), shape=shape
        )

    def names(self) -> tuple[str, ...]:
        """For each plane, its time if it has one, and its band's name or else the variable's."""
        times, bands = [""], [self._own]
        parts: list[list[str]] = []
        for axis in self.others:
            coordinate, size = self._coordinate(axis), self.array.shape[axis]
            if coordinate and (own := _times(coordinate)):
                parts.append(own)
                times = []
            elif size > 1 or (coordinate and coordinate.dtype.kind not in "uif"):
                parts.append(_labels(coordinate, self.array.attrs.get("long_name"), size))
                bands = []
        if times and (scalar := self._beside("time") or self._beside("t")) and not scalar.shape:
            times = _times(scalar) or times
        parts = [times or [""], *parts, bands or [""]]
        return tuple(" ".join(filter(None, words)) for words in product(*parts))

    def _by_plane(self, names: Sequence[str]) -> list[Any]:
        """For each plane, the value of the first such coordinate that there is. Else none."""
        sizes = [self.array.shape[at] for at in self.others]
        dims = [self.array.dims[at] for at in self.others] if self.array.dims else []
        for found in filter(None, map(self._beside, names)):
            if found.dtype.kind in "uifb":
                values = np.ravel(found.read(...)).tolist()
            else:
                values = _labels(found, None, 0)
            along = [
                size if dim in found.dims[:1] else 1 for dim, size in zip(dims, sizes, strict=False)
            ]
            if math.prod(along) == len(values):
                return np.broadcast_to(np.reshape(values, along), sizes).ravel().tolist()
        return []

    def baselines(self) -> tuple[str, ...]:
        """stackstac keeps each item's properties as coordinates."""
        stated = self._by_plane(_BASELINES)
        removed = self._by_plane(["earthsearch:boa_offset_applied"]) if stated else []
        return tuple(
            "" if str(gone).lower() in ("1", "true") else str(own)
            for own, gone in zip_longest(stated, removed)
        )

    def tags(self) -> dict[str, str]:
        attrs = {**self._arrays.attrs(""), **self.array.attrs}
        return {key: str(value) for key, value in attrs.items() if np.isscalar(value)}


def _numbers(value: Any) -> list[float]:
    if (
        isinstance(value, str)
        and len(listed := re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", value)) > 5
    ):
        return list(map(float, listed))  # a transform, which NetCDF can often hold only as text
    try:
        return [float(each) for each in np.ravel([] if value is None else value)]
    except (TypeError, ValueError):
        return []


def _times(coordinate: Array) -> list[str]:
    """As 2024-06-30T10:15:59. Empty if the coordinate is not one of times."""
    import cftime

    values, units = np.atleast_1d(coordinate.read(...)), str(coordinate.attrs.get("units"))
    if " since " in units:
        if units.startswith("nanoseconds"):
            values, units = values // 1000, units.replace("nano", "micro")
        calendar = coordinate.attrs.get("calendar", "standard")
        return [
            each.strftime("%Y-%m-%dT%H:%M:%S") for each in cftime.num2date(values, units, calendar)
        ]
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values, "s"))
    texts = [] if values.dtype.kind in "uif" else _labels(coordinate, None, len(values))
    return texts if all(map(find_time, texts)) else []


def _labels(coordinate: Array | None, long_names: Any, size: int) -> list[str]:
    """The names along a band axis: its coordinate's, else those that rioxarray keeps."""
    if coordinate and coordinate.dtype.kind not in "uif":
        values = coordinate.read(...)
        is_one = values.ndim == (values.dtype == "S1")  # NetCDF 3 keeps text as a row of letters
        rows = (np.atleast_1d(each).tolist() for each in (values[None] if is_one else values))
        return [
            "".join(part.decode() if isinstance(part, bytes) else part for part in row)
            for row in rows
        ]
    listed = isinstance(long_names, list) and len(long_names) == size
    return list(map(str, long_names)) if listed else [""] * size


def _fills(array: Array) -> list[float]:
    """The stored values that it declares to be gaps."""
    keys = ("_FillValue", "nodata", "missing_value", "fill_value")
    wrap = 2 ** (8 * array.dtype.itemsize) if array.dtype.kind == "u" else 0
    stated = (each for key in keys for each in _numbers(array.attrs.get(key)))
    return [each + wrap if each < 0 else each for each in stated]


def describe(arrays: Arrays, asset: Asset) -> Header:
    """The header of the variable that ``asset`` names."""
    variable = _Variable(arrays, asset)
    array, (down, across) = variable.array, variable.axes
    shape, attrs = (array.shape[down], array.shape[across]), array.attrs
    check_claims(asset.name, shape, math.prod(array.chunks or ()) * array.dtype.itemsize)
    if not 0 < (planes := math.prod(array.shape[at] for at in variable.others)) <= MOST_PLANES:
        raise ReadError(f"{asset.name} has {planes:,} planes, and 1 to {MOST_PLANES:,} can be read")
    fills = _fills(array)
    scale, offset = (_numbers(attrs.get(key)) for key in ("scale_factor", "add_offset"))
    return Header(
        shape=shape,
        dtype=array.dtype.name,
        block=(array.chunks[down], array.chunks[across]) if array.chunks else (_STRIP, shape[1]),
        extent=variable.extent(shape),
        nodata=fills[0] if fills else None,
        names=variable.names(),
        # A float32 attribute holds 0.0001 as 0.000099999997.
        scales=(float(f"{scale[0]:.7g}") if scale else 1.0,) * planes,
        offsets=(float(f"{offset[0]:.7g}") if offset else 0.0,) * planes,
        tags=variable.tags(),
        baselines=variable.baselines(),
    )


class CubeRaster(Raster):
    """Rows and columns are as stored, so the transform of a south-up cube has a positive step."""

    def __init__(self, asset: Asset, store: Store, header: Header | None) -> None:
        super().__init__(asset, 0, store)
        if header is None:
            with open_arrays(asset, store) as arrays:
                header = describe(arrays, asset)
        self.header = header

    def _decode(self, index: int, windows: Collection[Window]) -> list[np.ndarray]:
        with open_arrays(self.asset, self.store) as arrays:
            variable = _Variable(arrays, self.asset)
            array, (down, across) = variable.array, variable.axes
            plane = np.unravel_index(index - 1, [array.shape[at] for at in variable.others] or [1])
            key: dict[int, Any] = dict(zip(variable.others, map(int, plane), strict=False))
            pieces = []
            for top, left, bottom, right in windows:
                key |= {down: slice(int(top), int(bottom)), across: slice(int(left), int(right))}
                values = array.read(tuple(key[at] for at in sorted(key)))
                if others := set(_fills(array)[1:]) - {self.header.nodata}:
                    values = np.where(np.isin(values, [*others]), self.header.nodata or 0, values)
                pieces.append(
                    np.ascontiguousarray(values.T if across < down else values, self.header.dtype)
                )
        return pieces

    def _download(self, index: int, block: Block) -> None:
        if is_url(self.asset.href) and self.asset.format == "zarr":
            self._decode(index, [self.header.block_window(block)])

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        if not is_url(self.asset.href):
            return self._decode(index, [window])[0]
        pieces = self._decode(index, [self.header.block_window(each) for each in blocks])
        return self.header.assemble(window, zip(blocks, pieces, strict=True))
