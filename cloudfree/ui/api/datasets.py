"""What our Datasets have in common: lazy chunks, and a CRS that rioxarray and odc-geo both read."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import xarray
from dask.delayed import delayed

from cloudfree.geo.crs import parse_crs
from cloudfree.geo.grid import Grid, Window
from cloudfree.sensors.units import STEPS, SUN

#: A formula may have one of these names, which a Dataset needs for itself.
_TAKEN = ("time", "y", "x", "period", "platform", "spatial_ref", "count", "flags", "days")


class Cube(ABC):
    """Pixels over (time, variable, rows, columns). It must pickle, to reach a cluster."""

    @abstractmethod
    def read(self, place: int, window: Window) -> np.ndarray:
        """(variable, rows, columns) at one place along time."""

    def lazily(self, shape: tuple[int, int], dtype: Any, image: Window, side: int) -> Any:
        """A Dask array of ``shape`` times and variables, divided at multiples of ``side``."""
        rows = image._replace(right=image.left + 1).squares(side)
        cols = image._replace(bottom=image.top + 1).squares(side)
        chunks = (
            (1,) * shape[0],
            (shape[1],),
            tuple(each.shape[0] for each in rows),
            tuple(each.shape[1] for each in cols),
        )
        # One node of the graph, so that a cluster is sent it once and not with every task.
        shared = delayed(_Placed(self, rows, cols), name=f"cloudfree-{uuid4().hex}", traverse=False)
        meta = np.empty((0,) * 4, dtype)
        return dask.array.map_blocks(_block, shared, chunks=chunks, dtype=dtype, meta=meta)


class _Placed:
    def __init__(self, cube: Cube, rows: Sequence[Window], cols: Sequence[Window]) -> None:
        self.cube, self.rows, self.cols = cube, rows, cols


def _block(placed: _Placed, block_id: Any = None) -> np.ndarray:
    down, across = placed.rows[block_id[2]], placed.cols[block_id[3]]
    window = Window(down.top, across.left, down.bottom, across.right)
    return placed.cube.read(block_id[0], window)[None]


def band_variable(band: str) -> str:
    """A band's name in a Dataset."""
    return f"{band}_band" if band in _TAKEN else band


def band_attributes(band: str) -> dict[str, Any]:
    """Reflectance and indices have no unit."""
    return {"units": "degree" if band == SUN else "K"} if band in STEPS else {}


def georeferenced(
    variables: Mapping[str, tuple[Any, Mapping[str, Any]]],
    along_time: Mapping[str, Any],
    grid: Grid,
    image: Window,
    attributes: Mapping[str, Any],
) -> xarray.Dataset:
    """Each variable is (time, y, x) values and their attributes. ``along_time`` has ``time``."""
    crs, (width, height) = parse_crs(grid.crs), grid.pixel
    rows, cols = np.arange(image.top, image.bottom), np.arange(image.left, image.right)
    x, y = grid.to_map(rows + 0.5, cols + 0.5)
    axes = {each["axis"]: each for each in crs.cs_to_cf()}
    transform = " ".join(map(repr, grid.transform(image).to_gdal()))
    reference = {**crs.to_cf(), "spatial_ref": crs.to_wkt(), "GeoTransform": transform}
    coordinates = {
        **{name: ("time", values) for name, values in along_time.items()},
        # odc-geo takes the size of a lone pixel from "resolution".
        "y": ("y", y, {**axes.get("Y", {}), "resolution": -height}),
        "x": ("x", x, {**axes.get("X", {}), "resolution": width}),
        "spatial_ref": ((), np.int32(0), reference),
    }
    encoding = {"grid_mapping": "spatial_ref"}
    own = {}
    for name, (values, said) in variables.items():
        gaps = {"nodata": np.nan} if values.dtype.kind == "f" else {}
        own[name] = xarray.Variable(("time", "y", "x"), values, {**gaps, **said}, dict(encoding))
    return xarray.Dataset(own, coordinates, dict(attributes))
