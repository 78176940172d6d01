"""What a mask is: a costly step that gathers evidence, and a cheap one that decides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.plugins.functions import Function
from cloudfree.rasters import Reader
from cloudfree.rasters.kernels import enlarged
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
    store_url: str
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

    For a mask that ``uses_history``, the period's history is among them.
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


class Mask(ABC):
    """Evidence is stored, so that a new threshold or buffer classifies nothing again."""

    name: str
    #: The bands and quality layers that ``classify`` reads.
    layers: tuple[str, ...]
    #: The classes that are masked out.
    rejects: frozenset[int] = CLOUDY
    has_threshold = False
    #: Evidence has one value for each square of this many pixels a side.
    cell: int = 1
    #: Bands are read as means over squares of this side, and so from overviews where they can be.
    reading_cell: int = 1
    #: A tile is grown by ``halo`` pixels, then to multiples of ``align`` cells.
    halo: int = 0
    align: int = 1
    #: How many pixels of the halo are stored with the tile's evidence.
    rim: int = 0
    #: The longest side of a tile that it can work on, in pixels.
    longest_tile: int = 1024
    #: For a mask that compares passes: the mask whose evidence, for all of them, it reads.
    base: "Mask | None" = None
    #: What such a mask holds for each cell of each pass.
    bytes_a_pass: float = 48
    #: Whether its tiles have the period's history too, beside the period's own passes.
    uses_history = False

    @property
    def working_bytes(self) -> float:
        """What it holds for each pixel of the pass that it is classifying."""
        return 6 * len(self.layers)

    @property
    def identity(self) -> Any:
        """All that the evidence depends on beside the pixels, with a version. JSON-like."""
        return [type(self).__name__, self.layers, 1]

    def identity_of(self, each: Pass) -> list[Any]:
        """The same for what it reads of one pass from elsewhere than the scenes' layers."""
        return []

    @property
    def settings(self) -> Any:
        """All that ``label`` depends on beside the evidence. JSON-like."""
        return None

    def cell_of(self, tile: Tile, place: int) -> int:
        """One pass's ``cell``, which is larger where that loses nothing."""
        return self.cell

    def downloads(self, tile: Tile, place: int, round_: int) -> Sequence[str]:
        """The layers to fetch ahead for a pass, in round 0 or 1."""
        return () if round_ else self.layers

    @abstractmethod
    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield evidence, (rows, columns) or (k, rows, columns), for each pass asked for."""

    def label(self, evidence: np.ndarray) -> np.ndarray:
        """Turn evidence into uint8 (rows, columns) classes, pixel by pixel."""
        return evidence

    def describe(self, evidence: np.ndarray) -> np.ndarray:
        """The classes for a class raster, where they are not those that the mask goes by."""
        return self.label(evidence)

    def pixel_classes(self, evidence: np.ndarray, cell: int, described: bool) -> np.ndarray:
        """uint8 (rows x cell, columns x cell): each pixel has its cell's class."""
        return enlarged(self.describe(evidence) if described else self.label(evidence), cell)

    def percent_clear(self, evidence: np.ndarray, cell: int) -> np.ndarray:
        """The same for the probability of clear: 0 or 100 for a mask that has only classes."""
        kept = np.full(256, 100, np.uint8)
        kept[list(self.rejects)], kept[NO_CLASS] = 0, NO_CLASS
        return kept[self.pixel_classes(evidence, cell, described=True)]
