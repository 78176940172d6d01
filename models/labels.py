"""Labels as users make them: polygons, points, a CSV of points, or class rasters."""

import glob
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio.features import rasterize
from shapely.geometry.base import BaseGeometry

from cloudfree import classes
from cloudfree.dates import find_time, parse_day
from cloudfree.errors import InputError, ReadError
from cloudfree.grid import LONLAT, Lattice, Window, parse_crs, transformer
from cloudfree.models.contract import UNLABELLED
from cloudfree.rasters import open_raster, read_header
from cloudfree.rasters.cuts import true_extent
from cloudfree.rasters.placement import place
from cloudfree.region import polygons, reproject
from cloudfree.scene import Asset
from cloudfree.sources.base import local_version
from cloudfree.store import Store
from cloudfree.tables import column_key, read_table
from cloudfree.vectors import Features, read_features

CLASS_FIELDS = (
    "class",
    "label",
    "classname",
    "landcover",
    "reference",
    "category",
    "lulcname",
    "classid",
    "code",
    "name",
)
LONGITUDES, LATITUDES = (
    ("longitude", "lon", "x", "long", "lng", "easting"),
    ("latitude", "lat", "y", "northing"),
)
_CLOUD_WORDS = {column_key(name): code for code, name in classes.CLASS_NAMES.items()} | {
    **dict.fromkeys(("land", "ground", "nocloud", "noncloud", "cloudfree"), classes.CLEAR),
    **dict.fromkeys(("clouds", "thickcloud", "opaque"), classes.CLOUD),
    **dict.fromkeys(("ocean", "sea"), classes.WATER),
    "cirrus": classes.THIN_CLOUD,
    "cloudshadow": classes.SHADOW,
    "ice": classes.SNOW,
}


class Labels(ABC):
    """Class codes on a lattice. Labels without a date hold on every date."""

    names: dict[int, str]
    #: The dates that are labelled, with None for labels that have none.
    dates: set[date | None]
    #: For land-cover labels that hold from a date, the day on which they cease to.
    until: Mapping[date | None, date | None] = MappingProxyType({})
    notes: list[str]

    def check_dates(self, days: Sequence[date]) -> list[str]:
        """Refuse cloud labels that fit none of these days, or could be for any. Returns notes."""
        if None in self.dates and len(set(days)) > 1:
            raise InputError(
                f"The labels have no date, and there are {len(days)} passes. Clouds move, so give "
                "a date "
                "field, put the date in the file's name, or choose one day with --start and --end."
            )
        missed = sorted(filter(None, self.dates - set(days)))
        notes = (
            [f"There is no scene for the labels of {', '.join(map(str, missed[:10]))}."]
            if missed
            else []
        )
        if len(missed) == len(self.dates):
            raise InputError(f"{notes[0]} Check the dates.")
        return notes

    @abstractmethod
    def read(self, day: date | None, window: Window) -> np.ndarray | None:
        """int16 (rows, columns), UNLABELLED where there is no label or two that differ."""


def cloud_code(value: Any, where: str) -> int:
    """The class that a name or a number stands for."""
    text = _as_name(value)
    code = int(text) if text.isdigit() else _CLOUD_WORDS.get(column_key(text))
    if code not in classes.CLASS_NAMES:
        known = ", ".join(f"{name} ({code})" for code, name in classes.CLASS_NAMES.items())
        raise InputError(f"{where} has the class {text!r}. Use one of: {known}.")
    return code


def _as_name(value: Any) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(str(value).split()))


def _merge(labels: np.ndarray, clash: np.ndarray, where: np.ndarray, codes: Any) -> None:
    clash |= where & (labels != UNLABELLED) & (labels != codes)
    np.copyto(labels, codes, where=where, casting="unsafe")


def point_features(path: Path, field: str | None, crs: str | None) -> Features:
    """The rows of a CSV of points."""
    rows = read_table(path, [LONGITUDES, LATITUDES, [column_key(field)] if field else CLASS_FIELDS])
    features = []
    for row in rows:
        x, y = (
            row.number(next(key for key in keys if key in row.cells))
            for keys in (LONGITUDES, LATITUDES)
        )
        if not crs and (abs(x) > 180 or abs(y) > 90):
            raise row.fault(
                f"{x:g}, {y:g} is not a longitude and a latitude. Swap them, or give --labels-crs"
            )
        features.append((shapely.Point(x, y), crs or LONLAT, row.cells))
    return features


def labelled_features(
    path: Path, field: str | None, crs: str | None
) -> list[tuple[BaseGeometry, Any, str, dict[str, Any]]]:
    """Each feature's geometry, CRS, class ("" for none) and attributes by ``column_key``."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt")
    found = point_features(path, field, crs) if is_table else read_features(path)
    keyed = [{column_key(str(key)): value for key, value in each.items()} for _, _, each in found]
    present = {key for each in keyed for key, value in each.items() if not _is_blank(value)}
    key = next(
        (key for key in ([column_key(field)] if field else CLASS_FIELDS) if key in present), None
    )
    if key is None:
        raise InputError(
            f"{path} has no filled-in field {field or 'that names a class'}; it has "
            f"{', '.join(sorted(present)) or 'none'}. Give --label-field."
        )
    return [
        (geometry, own, "" if _is_blank(values.get(key)) else _as_name(values[key]), values)
        for (geometry, own, _), values in zip(found, keyed, strict=True)
    ]


def _is_blank(value: Any) -> bool:
    return str(value).strip().lower() in ("", "none", "nan", "nat", "na", "n/a", "#n/a", "null")


def on_lattice(geometry: BaseGeometry, crs: Any, lattice: Lattice) -> BaseGeometry:
    """Move a geometry to (column, row)."""
    if geometry.area:
        return lattice.to_pixels(reproject(geometry, crs, parse_crs(lattice.crs)))
    move = transformer(str(crs), lattice.crs).transform
    return lattice.to_pixels(shapely.transform(shapely.force_2d(geometry), move, interleaved=False))


class VectorLabels(Labels):
    """A polygon labels the pixels whose centres it holds, and a point the pixel that it is in."""

    def __init__(
        self,
        path: Path,
        lattice: Lattice,
        image: Window,
        field: str | None,
        crs: str | None,
        clouds: bool,
    ) -> None:
        features, self.notes = labelled_features(path, field, crs), []
        if blank := sum(not name for _, _, name, _ in features):
            self.notes.append(
                f"{blank} of the {len(features)} labels have no class, and were left out."
            )
        features = [each for each in features if each[2]]
        if clouds:
            codes = [cloud_code(name, str(path)) for _, _, name, _ in features]
            self.names = {code: classes.CLASS_NAMES[code] for code in sorted(set(codes))}
        else:
            spelt = {name.casefold(): name for _, _, name, _ in reversed(features)}
            order = sorted(spelt, key=lambda key: (int(key) if key.isdigit() else 0, key))
            self.names = {number: spelt[key] for number, key in enumerate(order, start=1)}
            codes = [order.index(name.casefold()) + 1 for _, _, name, _ in features]
        self._codes = np.array(codes)
        if clouds:
            self._days = [_day(values, path) for *_, values in features]
        else:
            spans = [_span(values, path) for *_, values in features]
            self._days, self.until = [first for first, _ in spans], dict(spans)
        self._shapes = np.array([on_lattice(each, own, lattice) for each, own, _, _ in features])
        self._index, self.dates = shapely.STRtree(self._shapes), set(self._days)
        #: How many of the features lie wholly outside the image.
        self.outside = len(features) - len(self._near(image))
        if self.outside == len(features):
            raise InputError(
                f"None of the {len(features)} labels in {path} lies on the image. Check their CRS, "
                "and that longitude comes first."
            )
        if self.outside:
            self.notes.append(
                f"{self.outside} of the {len(features)} labels lie outside the image, and were "
                "left out."
            )

    def _near(self, window: Window) -> np.ndarray:
        return self._index.query(
            shapely.box(window.left, window.top, window.right, window.bottom), "intersects"
        )

    def read(self, day: date | None, window: Window) -> np.ndarray | None:
        near = [at for at in self._near(window) if self._days[at] in (None, day)]
        if not near:
            return None
        labels, clash = np.full(window.shape, UNLABELLED, np.int16), np.zeros(window.shape, bool)
        corner = Affine.translation(window.left + 1e-7, window.top + 1e-7)
        for code in np.unique(self._codes[near]):
            own = [self._shapes[at] for at in near if self._codes[at] == code]
            shapes = [part for each in own for part in polygons(each) or [each]]
            _merge(
                labels,
                clash,
                rasterize(shapes, window.shape, transform=corner, dtype="uint8") > 0,
                code,
            )
        return np.where(clash, np.int16(UNLABELLED), labels)


def _span(values: Mapping[str, Any], path: Path) -> tuple[date | None, date | None]:
    for keys in (("from", "to"), ("start", "end"), ("startdate", "enddate")):
        if not any(_is_blank(values.get(key)) for key in keys):
            return _day({"date": values[keys[0]]}, path), _day({"date": values[keys[1]]}, path)
    return None, None


def _day(values: Mapping[str, Any], path: Path) -> date | None:
    for key in ("date", "datetime", "day", "scene", "image"):
        if not _is_blank(values.get(key)):
            try:
                named = find_time(str(values[key])) if key in ("scene", "image") else None
                return named.date() if named else parse_day(_as_name(values[key]))
            except ValueError as error:
                raise InputError(f"{path}: in the field {key}, {error}.") from None
    named = find_time(path.stem, "dmy")
    return named.date() if named and re.search(r"(?<!\d)(19|20)\d\d[-_.]?\d", path.stem) else None


class RasterLabels(Labels):
    """One class raster, or one a date. Its nodata value, and 255, are unlabelled."""

    def __init__(
        self, paths: list[Path], lattice: Lattice | None, store: Store, clouds: bool
    ) -> None:
        """With no ``lattice``, the first file's own is used."""
        self._store, self.notes, self._clouds = store, [], clouds
        self._files: list[tuple[date | None, Asset]] = []
        self.names = {}
        for path in paths:
            time = find_time(path.stem, "dmy") if clouds else None
            self._files.append(
                (time.date() if time else None, Asset(href=str(path), version=local_version(path)))
            )
            self.names |= self._classes_in(path, self._files[-1][1])
        self.extent = true_extent(self._files[0][1], read_header(self._files[0][1], store))
        self.lattice = lattice or Lattice.of(self.extent)
        self.names, self.dates = dict(sorted(self.names.items())), {day for day, _ in self._files}

    def _classes_in(self, path: Path, asset: Asset) -> dict[int, str]:
        try:
            header = read_header(asset, self._store)
        except ReadError as error:
            raise InputError(f"Cannot read the labels: {error}.") from None
        if header.extent is None or len(header.names) > 1:
            raise InputError(
                f"{path} is not a class raster, which has one band and a georeference."
            )
        if self._clouds and header.nodata in set(classes.CLASS_NAMES) - {classes.UNSEEN}:
            self.notes.append(
                f"{path.name} has nodata {header.nodata:g}, so those pixels are unlabelled and not "
                f"{classes.CLASS_NAMES[int(header.nodata)]}."
            )
        found: set[float] = set()
        with rasterio.open(path) as raster:
            for _, window in raster.block_windows(1):
                found.update(np.unique(raster.read(1, window=window)).tolist())
                if len(found) > 256:
                    raise InputError(f"{path} has over 255 values, so it is not a class raster.")
        found = {
            each
            for each in found
            if np.isfinite(each) and each not in (header.nodata, classes.UNSEEN)
        }
        if odd := [each for each in found if each % 1 or not 0 <= each < 32767]:
            raise InputError(
                f"{path} holds {odd[0]:g}, which is not a class code. Set it as the nodata value."
            )
        if self._clouds:
            return {int(each): classes.CLASS_NAMES[cloud_code(each, str(path))] for each in found}
        named = json.loads(header.tags.get("CLASSES", "{}"))
        return {int(each): named.get(str(int(each)), str(int(each))) for each in found}

    def read(self, day: date | None, window: Window) -> np.ndarray | None:
        labels, clash = np.full(window.shape, UNLABELLED, np.int16), np.zeros(window.shape, bool)
        for asset in (asset for own, asset in self._files if own in (None, day)):
            with open_raster(asset, self._store) as raster:
                header = raster.header
                assert header.extent is not None
                if not (placement := place(self.lattice, window, header.extent)):
                    continue
                stored = raster.read(1, placement.source, placement.blocks(header.block, None))
            known = np.isin(stored, [code for code in self.names if code != header.nodata])
            codes = np.empty(window.shape, np.int16)
            placement.gather(
                np.where(known, stored, np.int16(UNLABELLED)).astype(np.int16), UNLABELLED, codes
            )
            _merge(labels, clash, codes != UNLABELLED, codes)
        return (
            np.where(clash, np.int16(UNLABELLED), labels) if (labels != UNLABELLED).any() else None
        )


def label_files(location: str) -> list[Path]:
    """The file that ``--labels`` names, or the class rasters in its folder or glob."""
    path = Path(location)
    if path.is_file():
        return [path]
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(location))
    if not (rasters := sorted(each for each in found if each.suffix.lower() in (".tif", ".tiff"))):
        raise InputError(f"--labels: there is no file, and no folder of GeoTIFFs, at {location}.")
    return rasters


def open_labels(
    location: str,
    lattice: Lattice,
    image: Window,
    store: Store,
    *,
    field: str | None = None,
    crs: str | None = None,
    clouds: bool = True,
) -> Labels:
    """With ``clouds``, classes must be those of a class raster, and labels belong to a date."""
    paths = label_files(location)
    if paths[0].suffix.lower() in (".tif", ".tiff"):
        return RasterLabels(paths, lattice, store, clouds)
    return VectorLabels(paths[0], lattice, image, field, crs, clouds)
