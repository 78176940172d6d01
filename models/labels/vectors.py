"""Labels from polygons, points, or a CSV of points."""

import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError
from cloudfree.geo.crs import LONLAT, parse_crs, transformer
from cloudfree.geo.grid import Grid, Window
from cloudfree.geo.region import polygons, reproject
from cloudfree.geo.vectors import Features, read_features
from cloudfree.io.dates import find_time, parse_day
from cloudfree.io.tables import column_key, read_table
from cloudfree.models.contract import UNLABELLED
from cloudfree.models.labels.base import (
    Labels,
    as_name,
    attribute_colour,
    cloud_code,
    merge,
    style_colours,
)
from cloudfree.sensors import classes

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
LONGITUDES = ("longitude", "lon", "x", "long", "lng", "easting")
LATITUDES = ("latitude", "lat", "y", "northing")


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
        (geometry, own, "" if _is_blank(values.get(key)) else as_name(values[key]), values)
        for (geometry, own, _), values in zip(found, keyed, strict=True)
    ]


def _is_blank(value: Any) -> bool:
    return str(value).strip().lower() in ("", "none", "nan", "nat", "na", "n/a", "#n/a", "null")


def on_grid(geometry: BaseGeometry, crs: Any, grid: Grid) -> BaseGeometry:
    """Move a geometry to (column, row)."""
    if geometry.area:
        return grid.to_pixels(reproject(geometry, crs, parse_crs(grid.crs)))
    move = transformer(str(crs), grid.crs).transform
    return grid.to_pixels(shapely.transform(shapely.force_2d(geometry), move, interleaved=False))


class VectorLabels(Labels):
    """A polygon labels the pixels whose centres it holds, and a point the pixel that it is in."""

    def __init__(
        self,
        path: Path,
        grid: Grid,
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
        self._codes, styled = np.array(codes), style_colours(path)
        self.colours = {
            code: colour
            for code, (*_, name, values) in zip(codes, features, strict=True)
            if (colour := styled.get(name.casefold()) or attribute_colour(values))
        }
        if clouds:
            self._days = [_day(values, path) for *_, values in features]
        else:
            spans = [_span(values, path) for *_, values in features]
            self._days, self.until = [first for first, _ in spans], dict(spans)
        self._shapes = np.array([on_grid(each, own, grid) for each, own, _, _ in features])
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
            merge(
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
                return named.date() if named else parse_day(as_name(values[key]))
            except ValueError as error:
                raise InputError(f"{path}: in the field {key}, {error}.") from None
    named = find_time(path.stem, "dmy")
    return named.date() if named and re.search(r"(?<!\d)(19|20)\d\d[-_.]?\d", path.stem) else None
