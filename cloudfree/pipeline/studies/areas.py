"""Areas and accuracy from a reference sample or an error matrix, and drawing such a sample."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import shapely
from pyproj import Proj

from cloudfree.accuracy import areas
from cloudfree.errors import InputError
from cloudfree.geo.crs import parse_crs
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.io.tables import Row, column_key, read_table
from cloudfree.jobs.assessment import Assessment
from cloudfree.models.contract import UNLABELLED
from cloudfree.models.labels.rasters import RasterLabels
from cloudfree.models.labels.vectors import labelled_features, on_grid
from cloudfree.outputs.findings import Findings, Table, confusion_table

_SIZES = ("pixels", "hectares")
#: Columns that published matrices have beside their classes.
_NO_CLASS = re.compile(
    r"(row|grand|map|mapped)?(total|totals|sum)|n|ni|id|code|value|area|ha|km2|weights?|wi?|proportion"
    r"|share|percent|ua|pa|(users?|producers?)(accuracy)?|commission(error)?|" + "|".join(_SIZES)
)

_SIDE = 1024


def _further_classes(
    rows: Sequence[Row], taken: Sequence[str | None], counts: np.ndarray
) -> tuple[list[str], list[str]]:
    """The keys of reference classes that the map lacks, and of columns that are not understood."""
    classes, others = [], []
    for key in rows[0].cells:
        if key in taken or _NO_CLASS.fullmatch(key) or not any(row.cells[key] for row in rows):
            continue
        if not all(re.fullmatch(r"[\d\s']*", row.cells[key]) for row in rows):
            if all(re.fullmatch(r"[\d\s'.,-]*", row.cells[key]) for row in rows):
                others.append(key)
        elif not key:
            raise InputError(f"{rows[0].path} has a column of counts with no heading. Name it.")
        elif not np.array_equal(own := _counts(rows, [key])[:, 0], counts.sum(axis=1)):
            classes.append(key)
            counts = np.column_stack([counts, own])
        else:
            others.append(key)
    return classes, others


def _counts(rows: Sequence[Row], keys: Sequence[str]) -> np.ndarray:
    return np.array([[row.count(key) for key in keys] for row in rows])


def read_matrix(
    path: Path, resolution: float | None
) -> tuple[np.ndarray, np.ndarray, list[str], list[str]]:
    """The counts (map class, reference class), each class's hectares, their names, and notes."""
    rows = read_table(path, [_SIZES])
    if not rows:
        raise InputError(f"{path} has no rows. Give one for each map class.")
    # The column that names the rows is the one whose cells are also headings.
    filled = [key for key in rows[0].cells if any(row.cells[key] for row in rows)]
    first = max(filled, key=lambda key: sum(bool(row.column(row.cells[key])) for row in rows))
    rows = [row for row in rows if column_key(row.cells[first]) not in ("total", "sum")]
    names = [row.cells[first] for row in rows]
    keys = [rows[0].column(name) or "" for name in names]
    for row, name, key in zip(rows, names, keys, strict=True):
        if not key or keys.count(key) > 1:
            raise row.fault(f"the map class {name!r} needs one row, and one column of that name")
    size = next(key for key in _SIZES if key in rows[0].cells)
    if size == "pixels" and not resolution:
        raise InputError(f"{path} counts pixels. Give --resolution, their size in metres.")
    unit = (resolution or 0) ** 2 / 1e4 if size == "pixels" else 1
    further, others = _further_classes(rows, [first, *keys], _counts(rows, keys))
    counts, sizes = _counts(rows, [*keys, *further]), _counts(rows, [size])[:, 0]
    if (counts < 0).any() or (counts % 1).any() or (sizes < 0).any() or not sizes.any():
        raise InputError(
            f"{path} must hold whole counts of points, and areas that are not negative."
        )
    headings = rows[0].headings
    notes = [
        f"The map has no class {headings[key]!r}, so the points in that column count as errors. If "
        "it is no class, remove the column."
        for key in further
    ]
    notes += [
        f"The column {headings[key]!r} was not taken for a class. It holds totals or fractions."
        for key in others
    ]
    unmapped = (0, len(further))
    names += [headings[key] for key in further]
    return np.pad(counts, (unmapped, (0, 0))), np.pad(sizes * unit, unmapped), names, notes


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
