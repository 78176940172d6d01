"""A class map's areas and accuracy from reference points, and a design for collecting them."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely
from pyproj import Proj

from cloudfree.accuracy import areas
from cloudfree.accuracy.findings import Findings, Table, confusion_table
from cloudfree.accuracy.studies.matrix import read_matrix
from cloudfree.errors import InputError
from cloudfree.geo.crs import parse_crs
from cloudfree.geo.grid import Window
from cloudfree.jobs.assessment import Assessment
from cloudfree.models.contract import UNLABELLED
from cloudfree.models.labels.rasters import RasterLabels
from cloudfree.models.labels.vectors import labelled_features, on_grid
from cloudfree.store import Store

_SIDE = 1024


class _Map:
    """A class raster, read a square at a time."""

    def __init__(self, job: Assessment, store: Store) -> None:
        path = Path(job.map or "")
        if not path.is_file():
            raise InputError(f"--map: there is no file at {path}.")
        self.labels = RasterLabels([path], None, store, clouds=False)
        self.grid, self.image = self.labels.grid, Window(0, 0, *self.labels.extent.shape)
        self.pixels: Counter[int] = Counter()
        self.hectares: Counter[int] = Counter()
        for square, classes in self.squares():
            weights = np.broadcast_to(self._pixel_hectares(square), square.shape)
            for code in np.unique(classes[classes != UNLABELLED]).tolist():
                self.pixels[code] += int((classes == code).sum())
                self.hectares[code] += weights[classes == code].sum()

    def _pixel_hectares(self, square: Window) -> np.ndarray:
        """(rows, 1). A UTM pixel has its stated size, and any other that of its ground."""
        crs, (width, height) = parse_crs(self.grid.crs), self.grid.pixel
        rows = np.arange(square.top, square.bottom) + 0.5
        lon, lat = self.grid.to_lonlat(rows, np.full(rows.size, (square.left + square.right) / 2))
        if crs.is_geographic:
            flat, sine = crs.get_geod().es, np.sin(np.radians(lat))  # type: ignore[union-attr]
            area = (
                6378137.0**2
                * (1 - flat)
                * np.cos(np.radians(lat))
                / (1 - flat * sine**2) ** 2
                * np.radians(width)
                * np.radians(height)
            )
        else:
            stretch = (
                np.ones(rows.size) if crs.utm_zone else Proj(crs).get_factors(lon, lat).areal_scale
            )
            area = width * height * crs.axis_info[0].unit_conversion_factor ** 2 / stretch
        return area[:, None] / 1e4

    def squares(self) -> Iterator[tuple[Window, np.ndarray]]:
        for square in self.image.squares(_SIDE):
            if (classes := self.labels.read(None, square)) is not None:
                yield square, classes


def design(job: Assessment, store: Store) -> Findings:
    """A stratified random sample, shuffled, with an empty ``reference`` column to fill in."""
    classes, random = _Map(job, store), np.random.default_rng(job.seed)
    codes, names = sorted(classes.pixels), classes.labels.names
    given = areas.allocate(np.array([classes.pixels[code] for code in codes]), job.design or 0)
    ranks = {
        code: np.sort(random.choice(classes.pixels[code], n, replace=False))
        for code, n in zip(codes, given, strict=True)
    }
    places = []
    for square, values in classes.squares():
        for code in codes:
            own = np.argwhere(values == code) + square[:2]
            places += [
                (row, col, code)
                for row, col in own[ranks[code][(ranks[code] >= 0) & (ranks[code] < len(own))]]
            ]
            ranks[code] -= len(own)
    rows, cols, found = np.array(places)[random.permutation(len(places))].T
    lons, lats = classes.grid.to_lonlat(rows + 0.5, cols + 0.5)
    points = [
        {
            "id": number,
            "longitude": round(float(lon), 7),
            "latitude": round(float(lat), 7),
            "mapped": names[code],
            "reference": None,
        }
        for number, (lon, lat, code) in enumerate(zip(lons, lats, found, strict=True), start=1)
    ]
    strata = [
        {"class": names[code], "hectares": float(classes.hectares[code]), "points": int(n)}
        for code, n in zip(codes, given, strict=True)
    ]
    headline = "Fill in the reference column of points.csv, then give that file as --reference."
    return Findings(
        "Sample design",
        headline,
        {"strata": strata},
        [Table("strata", "Strata", strata), Table("points", "Points", points)],
    )


def _from_points(
    job: Assessment, store: Store
) -> tuple[np.ndarray, np.ndarray, list[str], list[str]]:
    classes, path = _Map(job, store), Path(job.reference or "")
    names, codes = list(classes.labels.names.values()), list(classes.labels.names)
    places = {
        key.casefold(): at for keys in (map(str, codes), names) for at, key in enumerate(keys)
    }
    pairs, outside, blank = [], 0, 0
    for geometry, crs, name, _ in labelled_features(path, job.label_field, job.labels_crs):
        if geometry.area:
            raise InputError(
                f"{path} has polygons, and an estimate of area needs a random sample of points."
            )
        col, row = np.floor(
            shapely.get_coordinates(on_grid(geometry, crs, classes.grid))[0].clip(-1, 2**30)
        ).astype(int)
        mapped = classes.labels.read(None, Window(row, col, row + 1, col + 1))
        blank, outside = blank + (not name), outside + (mapped is None and bool(name))
        if name and mapped is not None:
            if name.casefold() not in places:
                places[name.casefold()] = len(names)
                names.append(name)
            pairs.append((codes.index(mapped[0, 0]), places[name.casefold()]))
    if not any(reference < len(codes) for _, reference in pairs):
        raise InputError(
            f"No point of {path} lies on the map and has one of its classes: "
            f"{', '.join(names[: len(codes)])}."
        )
    counts = np.zeros((len(names), len(names)))
    np.add.at(counts, tuple(np.array(pairs).T), 1)
    notes = [
        f"{n} points {why}, and were left out."
        for n, why in ((outside, "lie off the map"), (blank, "have no class"))
        if n
    ]
    notes += [f"The map has no class {name!r}. Check its spelling." for name in names[len(codes) :]]
    hectares = np.array(
        [classes.hectares[code] for code in codes] + [0] * (len(names) - len(codes))
    )
    return counts, hectares, names, notes


def estimate(job: Assessment, store: Store) -> Findings:
    """From a map and reference points that were drawn by its classes, or from their matrix."""
    counts, hectares, names, notes = (
        read_matrix(Path(job.matrix), job.resolution) if job.matrix else _from_points(job, store)
    )
    found, rows = areas.estimate(counts, hectares, names), []
    for name, own in found["classes"].items():
        row = {"class": name, "points": own["points"], "mapped ha": own["mapped_hectares"]}
        for key, title in (
            ("hectares", "ha"),
            ("users_accuracy", "user's"),
            ("producers_accuracy", "producer's"),
        ):
            row |= {title: own[key]["estimate"], f"± {title}": own[key]["interval"]}
        rows.append(row)
    overall = found["overall_accuracy"]
    headline = (
        f"Overall accuracy is {overall['estimate']:.4f} ± {overall['interval']:.4f}, with 95% "
        "confidence."
    )
    tables = [
        Table("areas", "Areas and accuracy", rows),
        confusion_table("areas", "Points", found["confusion"]),
    ]
    return Findings("Area-adjusted accuracy", headline, found, tables, warnings=notes)
