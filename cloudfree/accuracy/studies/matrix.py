"""An error matrix as people type it: a row for each map class, and a column for each reference."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cloudfree.errors import InputError
from cloudfree.text.tables import Row, column_key, read_table

_SIZES = ("pixels", "hectares")
#: Columns that published matrices have beside their classes.
_NO_CLASS = re.compile(
    r"(row|grand|map|mapped)?(total|totals|sum)|n|ni|id|code|value|area|ha|km2|weights?|wi?|proportion"
    r"|share|percent|ua|pa|(users?|producers?)(accuracy)?|commission(error)?|" + "|".join(_SIZES)
)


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
