"""What an assessment found, in a form that a page, CSV files and artifacts can all show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cloudfree.outputs import pictures
from cloudfree.outputs.pictures import Legend, legend_picture


@dataclass
class Table:
    """Rows with the same keys, which are the headings."""

    name: str
    title: str
    rows: list[dict[str, Any]]
    #: What its figures mean.
    note: str = ""


class Picture(NamedTuple):
    """Drawn, as a data URI."""

    caption: str
    uri: str
    legend: Legend


@dataclass
class Figure:
    """A map of whole numbers, with negative ones left clear."""

    caption: str
    values: np.ndarray
    legend: Legend

    def drawn(self, longest: int) -> Picture:
        step = -(-max(self.values.shape) // longest)
        image = legend_picture(self.values[::step, ::step], self.legend)
        return Picture(self.caption, pictures.data_uri(image, "PNG", longest), self.legend)


@dataclass
class Findings:
    """``summary`` is what programs get."""

    title: str
    headline: str
    summary: dict[str, Any]
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def cell(value: Any) -> str:
    """A table's value as people read it."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4f}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def score_tables(name: str, title: str, scores: Mapping[str, Any]) -> list[Table]:
    """The confusion matrix and the per-class scores."""
    by_class = [
        {"class": each}
        | {key.replace("s_", "'s ").replace("_", " "): value for key, value in own.items()}
        for each, own in scores["classes"].items()
    ]
    return [
        confusion_table(name, title, scores["confusion"]),
        Table(f"{name}_classes", f"{title}: by class", by_class),
    ]


def confusion_table(name: str, title: str, matrix: Mapping[str, Any]) -> Table:
    """With the side that the rows stand for in the corner."""
    rows = [
        {f"{matrix['rows_are']} (rows)": label} | dict(zip(matrix["names"], counts, strict=True))
        for label, counts in zip(matrix["names"], matrix["counts"], strict=True)
    ]
    return Table(f"{name}_confusion", f"{title}: confusion matrix", rows)
