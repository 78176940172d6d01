"""What a mask is: a costly step that gathers evidence, and a cheap one that decides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.methods.functions import Function
from cloudfree.rasters import Reader
from cloudfree.rasters.kernels import enlarged, look_up
from cloudfree.sensors import Sensor
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.sensors.scene import Asset, Pass

#: Begins the name of a layer that comes from an L2A scene's L1C twin.
TWIN = "l1c:"


@dataclass(frozen=True)
class MaskSetup:
    """What a mask is built from: what the scenes have, and the few options that masks take."""

    sensor: Sensor
    #: The layers that any scene has, and those that most have.
    layers: frozenset[str]
    usual: frozenset[str]
    #: The output's pixel size.
    metres: float
    #: ``--threshold``, ``--scl-keep`` and ``--mask-resolution``.
    threshold: float | None
    scl_keep: tuple[int, ...]
    resolution: float | None
    store: Store
    #: Whether the job's dates or periods may leave passes outside a period, to be its history.
    looks_outside: bool = False
    #: The job's own masks by name, and its class rasters by name and then by scene id.
    functions: Mapping[str, Function] = field(default_factory=dict)
    class_rasters: Mapping[str, Mapping[str, Sequence[Asset]]] = field(default_factory=dict)
    #: Where a mask says what it chose. They become the run's warnings.
    notes: list[str] = field(default_factory=list)

    def threshold_or(self, default: float) -> float:
        return default if self.threshold is None else self.threshold

    def require(self, mask: str, layers: Sequence[str]) -> None:
        """Refuse a mask that needs layers which no scene has."""
        if missing := [layer for layer in layers if layer not in self.layers]:
            raise InputError(
                f"--mask {mask} needs {', '.join(missing)}, and these {self.sensor.name} scenes "
                f"have only {', '.join(sorted(self.layers))}. Choose another --mask, such as auto."
            )


@dataclass(frozen=True)
class Tile:
    """A tile as a mask sees it. A ``place`` is a position in ``passes``, those that touch it.

    If the mask's tiles are ``with_history``, the period's history is among them.
    """

    reader: Reader
    window: Window
    passes: Sequence[Pass]
    #: Loads the evidence of the mask's ``base``, as (pass, k, rows, columns).
    history: Callable[[], np.ndarray]

    @property
    def days(self) -> np.ndarray:
        """float64 (pass,): when each pass was, in days."""
        return np.array([each.time.timestamp() / 86_400 for each in self.passes])

    def bands(self, place: int, bands: Sequence[str], out: np.ndarray | None = None) -> np.ndarray:
        """int16 (band, rows, columns): reflectance x 10000, NODATA unless every band is there."""
        return self.reader.bands(self.passes[place].scenes, bands, self.window, out=out)[0]

    def cell_means(self, place: int, bands: Sequence[str], cell: int) -> np.ndarray:
        """The same for squares of ``cell`` pixels a side, from an overview where there is one."""
        reader = self.reader.of_cells(cell)
        return reader.bands(self.passes[place].scenes, bands, self.window.in_cells(cell))[0]

    def native_cell(self, place: int, layer: str) -> int:
        """The side of the largest cells within which a quality layer cannot vary."""
        return self.reader.native_cell(self.passes[place].scenes, layer)

    def quality(self, place: int, layer: str, cell: int = 1) -> np.ndarray:
        """uint16 (rows, columns) of cells: the layer's codes, NO_QUALITY where there are none."""
        return self.reader.quality(self.passes[place].scenes, layer, self.window, cell)


@dataclass(frozen=True)
class TileShape:
    """How a mask's tiles are cut, and the memory that they take."""

    #: The side, in pixels, of the squares that it judges, and of those that it reads as means.
    cell: int = 1
    reading_cell: int = 1
    #: A tile is grown by ``halo`` pixels, then to multiples of ``align`` cells.
    halo: int = 0
    align: int = 1
    #: How many pixels of the halo are stored with the tile's evidence.
    rim: int = 0
    #: The longest side that the mask can work on, in pixels.
    longest: int = 1024
    #: Whether a tile has the period's history too, beside the period's own passes.
    with_history: bool = False
    #: For each pixel of the pass that is being classified. By default, 6 for each layer.
    working_bytes: float | None = None
    #: For each cell of each pass, in a mask that compares passes.
    bytes_a_pass: float = 48


class Evidence(NamedTuple):
    """What a mask found in one pass: ([k,] rows, columns) of squares of ``cell`` pixels a side."""

    values: np.ndarray
    cell: int = 1


class Decision:
    """From evidence to classes. Here the evidence is uint8 codes, which a table turns into classes.

    With no ``table`` the codes are classes. ``described`` is the table for class rasters, where
    they are to show other classes than the mask goes by.
    """

    #: In percent, if the evidence is a probability.
    threshold: float | None = None

    def __init__(
        self,
        table: np.ndarray | None = None,
        rejects: frozenset[int] = CLOUDY,
        described: np.ndarray | None = None,
    ) -> None:
        self._table, self.rejects = table, rejects
        self._described = table if described is None else described

    @property
    def identity(self) -> Any:
        """All that the classes depend on beside the evidence. JSON-like."""
        return self.threshold, sorted(self.rejects), self._table is None or self._table.tolist()

    def classes(self, evidence: Evidence, described: bool = False) -> np.ndarray:
        """uint8 (rows x cell, columns x cell)."""
        table, (codes, cell) = self._described if described else self._table, evidence
        return enlarged(codes if table is None else look_up(table, codes), cell)

    def percent_clear(self, evidence: Evidence) -> np.ndarray:
        """The same for the probability of clear: 0 or 100 for a mask that has only classes."""
        kept = np.full(256, 100, np.uint8)
        kept[list(self.rejects)], kept[NO_CLASS] = 0, NO_CLASS
        return kept[self.classes(evidence, described=True)]


class Mask(ABC):
    """Evidence is stored, so that a new threshold or buffer classifies nothing again."""

    name: str
    #: The bands and quality layers that ``classify`` reads.
    layers: tuple[str, ...]
    tiles = TileShape()
    decision = Decision()
    #: For a mask that compares passes: the mask whose evidence, for all of them, it reads.
    base: "Mask | None" = None

    def identity(self, each: Pass) -> Any:
        """All that a pass's evidence depends on beside its layers, with a version. JSON-like."""
        return [type(self).__name__, self.layers, 1]

    def downloads(self, tile: Tile, places: Sequence[int]) -> Iterator[dict[int, Sequence[str]]]:
        """Yield the layers to fetch, by place. Each lot is there before the next is asked for."""
        yield dict.fromkeys(places, self.layers)

    @abstractmethod
    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        """Yield the evidence for each pass asked for."""
