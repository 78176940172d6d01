"""A finished run's files as a Dataset."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from cloudfree.errors import ChangedError, InputError, ReadError, unknown_name
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.limits import MAX_WAIT_OUTSIDE_A_RUN, RunLimits
from cloudfree.io.locations import file_name, is_url, join
from cloudfree.io.store import Store
from cloudfree.jobs.selection import Selection
from cloudfree.outputs.layers import read_parts
from cloudfree.outputs.report.place import extent_of
from cloudfree.rasters import open_raster, read_header
from cloudfree.rasters.local_files import check_unchanged
from cloudfree.sensors.scene import Asset
from cloudfree.sources.base import raster_at
from cloudfree.ui.api.datasets import Cube, band_attributes, band_variable, georeferenced
from cloudfree.ui.api.run_files import RunFiles, images_of

#: A Dataset of up to this many bytes is read at once. A larger one has lazy squares of this side.
_EAGER_BYTES, _SIDE = 32 * 2**20, 2048
_OPENING = 8  # files at once
#: By layer, what makes it.
_MADE_BY = {
    "count": "composite",
    "flags": "fill, water or the rule smooth",
    "error": "fill='estimate' or the rule smooth",
    "days": "fill='estimate' or the rule smooth",
    "provenance": "a selector, such as the rule greenest",
    "deviations": "the rule geomedian",
}

Variables = dict[str, tuple[Any, Mapping[str, Any]]]


class _Layer(Cube):
    """One kind of file through all periods. Floats and scaled values become float32 with NaN."""

    def __init__(self, files: RunFiles, paths: Sequence[str], image: Window) -> None:
        limits = RunLimits(MAX_WAIT_OUTSIDE_A_RUN, Selection().store_url)
        self._store, self._image = Store(limits.store, limits), image
        if is_url(files.url):  # its blocks are kept there, as a source's are
            self._store.prepare()
        parts = [read_parts(files.folder, file_name(path), image) for path in paths]
        files.check_unreplaced([name for each in parts for name in each.values()])
        self._parts = limits.map(lambda own: self._open(files, own), parts, _OPENING)
        #: By period, that of its first COG.
        self.headers = [read_header(next(iter(own.values())), self._store) for own in self._parts]
        header = self.headers[0]
        is_float = header.own_dtype.kind == "f" or header.own_dtype == np.int16
        self.dtype = np.dtype(np.float32) if is_float else header.own_dtype

    def _open(self, files: RunFiles, parts: Mapping[Window, str]) -> dict[Window, Asset]:
        found = {
            window: raster_at(join(files.url, name), self._store) for window, name in parts.items()
        }
        for window, file in found.items():
            try:
                shape = read_header(file, self._store).shape
            except ReadError as error:
                raise InputError(f"Cannot read the run's files: {error}. Run it again.") from None
            if shape != window.shape:
                raise InputError(f"{file.href} is no longer on the run's grid. Run it again.")
        return found

    def read(self, place: int, window: Window) -> np.ndarray:
        header = self.headers[place]
        blank = np.nan if self.dtype.kind == "f" else header.nodata or 0
        out = np.full((len(header.names), *window.shape), blank, self.dtype)
        for part, file in self._parts[place].items():
            if shared := part.overlap(window):
                rows, cols = shared.within(part)
                own = Window(rows.start, cols.start, rows.stop, cols.stop)
                self._fill(out[:, *shared.within(window)], file, own)
        return out

    def _fill(self, out: np.ndarray, file: Asset, window: Window) -> None:
        try:
            check_unchanged(file)
        except ChangedError:
            raise InputError(
                f"{file.href} has changed since it was opened. Open it again."
            ) from None
        self._store.limits.begin_again()
        with open_raster(file, self._store) as raster:
            header, blocks = raster.header, list(raster.header.blocks_in(window))
            for band, scale in enumerate(header.scales):
                stored = raster.read(band + 1, window, blocks)
                if self.dtype.kind == "f":
                    values = stored / np.float64(round(1 / scale, 6))
                    stored = np.where(stored == header.nodata, np.nan, values)
                out[band] = stored

    def bands(self, is_lazy: bool) -> Iterator[tuple[str, Any]]:
        """Each band's name, and its (time, y, x) values."""
        names = self.headers[0].names
        cube = self.lazily((len(self._parts), len(names)), self.dtype, self._image, _SIDE)
        cube = cube if is_lazy else cube.compute(scheduler="threads")
        return ((name, cube[:, at]) for at, name in enumerate(names))


def _as_days(numbers: np.ndarray) -> np.ndarray:
    """datetime64 from YYYYMMDD, and NaT from 0."""
    months = (numbers // 10_000 - 1970) * 12 + numbers // 100 % 100 - 1
    days = months.astype("datetime64[M]").astype("datetime64[D]") + (numbers % 100 - 1)
    return np.where(numbers > 0, days, np.datetime64("NaT", "D")).astype("datetime64[ns]")


def _provenance(bands: Mapping[str, Any], products: Sequence[Mapping[str, Any]]) -> Variables:
    """The files number each period's scenes from 1, and here one numbering serves all periods."""
    own = [list(each["sources"].values()) for each in products]
    firsts = np.cumsum([0, *map(len, own)], dtype=np.int32)[:-1, None, None]
    scenes = dict(enumerate((name for each in own for name in each), start=1))
    days = xarray.apply_ufunc(
        _as_days,
        xarray.Variable(("time", "y", "x"), bands["date"]),
        dask="parallelized",
        output_dtypes=["datetime64[ns]"],
    )
    return {
        "date": (days.data, {}),
        "scene": ((bands["scene"] + firsts) * (bands["scene"] > 0), {"scenes": json.dumps(scenes)}),
    }


def _variables(kind: str, layer: _Layer, is_lazy: bool, products: Sequence[Any]) -> Variables:
    bands, header = dict(layer.bands(is_lazy)), layer.headers[0]
    if kind == "provenance":
        return _provenance(bands, products)
    if kind in ("image", "error") and layer.dtype.kind == "f":
        named = band_variable if kind == "image" else "{}_error".format
        return {named(name): (values, band_attributes(name)) for name, values in bands.items()}
    said: dict[str, Any] = {
        key.lower(): header.tags[key] for key in header.tags.keys() & {"FLAGS", "CLASSES"}
    }
    if header.nodata is not None and layer.dtype.kind != "f":
        said["nodata"] = int(header.nodata)
    return {name.replace("class", "classes"): (values, said) for name, values in bands.items()}


def dataset_of(
    summary: Mapping[str, Any], files: RunFiles, rule: str | None, layers: Sequence[str]
) -> xarray.Dataset:
    """As ``Summary.to_xarray``."""
    products, extent = images_of(summary, rule), extent_of(summary["grid"])
    for kind in layers:
        if kind not in _MADE_BY:
            raise unknown_name("layer", kind, _MADE_BY)
        if kind not in products[0]:
            raise InputError(f"This run has no layer {kind}, which comes with {_MADE_BY[kind]}.")
    grid, image = Grid.of(extent), Window(0, 0, *extent.shape)
    opened = {
        kind: _Layer(files, [each[kind] for each in products], image) for kind in ("image", *layers)
    }
    bands = sum(len(each.headers[0].names) for each in opened.values())
    is_lazy = 4 * bands * len(products) * image.shape[0] * image.shape[1] > _EAGER_BYTES
    variables: Variables = {}
    for kind, layer in opened.items():
        own = _variables(kind, layer, is_lazy, products)
        if twice := own.keys() & variables.keys():
            raise InputError(f"A band and the layer {kind} are both {min(twice)}. Rename the band.")
        variables |= own
    tags = [each.tags for each in opened["image"].headers]
    times = [
        (own.get("START") or own.get("TIME") or each["date"])[:19]
        for own, each in zip(tags, products, strict=True)
    ]
    said = {"rule": products[0].get("rule"), "sensor": summary.get("sensor")}
    return georeferenced(
        variables,
        {
            "time": np.array(times, "datetime64[ns]"),
            "period": [each["period"] for each in products],
        },
        grid,
        image,
        {key: each for key, each in (said | {"credit": tags[0].get("CREDIT")}).items() if each},
    )
