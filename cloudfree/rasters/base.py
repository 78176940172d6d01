"""What every file format gives: a header, and stored values by blocks."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Self

import numpy as np

from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.sensors.scene import Asset
from cloudfree.store import Record, Store, make_key

#: A block's row and column.
Block = tuple[int, int]


class BlockTable(Record):
    """Where a TIFF keeps its blocks, for a layout simple enough to decode without GDAL."""

    codec: str
    predictor: int
    #: (offset, length) of each block, band after band and row after row.
    spans: tuple[tuple[int, int], ...]


class Header(Record):
    """One resolution level of a file."""

    shape: tuple[int, int]
    dtype: str
    block: tuple[int, int]
    #: None when the file has no georeference.
    extent: Extent | None = None
    nodata: float | None = None
    names: tuple[str, ...] = ("",)
    scales: tuple[float, ...] = (1.0,)
    offsets: tuple[float, ...] = (0.0,)
    tags: dict[str, str] = {}  # noqa: RUF012
    #: How many times coarser each overview is.
    overviews: tuple[int, ...] = ()
    #: Named as the TIFF format and format 1 of the store name it.
    tiles: BlockTable | None = None

    def block_window(self, block: Block) -> Window:
        top, left = block[0] * self.block[0], block[1] * self.block[1]
        bottom = min(top + self.block[0], self.shape[0])
        return Window(top, left, bottom, min(left + self.block[1], self.shape[1]))

    def blocks_in(self, window: Window) -> Iterator[Block]:
        height, width = self.block
        for row in range(window.top // height, -(-window.bottom // height)):
            for col in range(window.left // width, -(-window.right // width)):
                yield row, col


class Raster(ABC):
    """One level of one open file. Every fault is raised as ``ReadError``."""

    header: Header

    def __init__(self, asset: Asset, level: int, store: Store) -> None:
        self.asset, self.level, self.store = asset, level, store

    @abstractmethod
    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        """The stored values of band ``index`` in ``window``. Only ``blocks`` need be right."""

    def download(self, index: int, block: Block) -> int:
        """Put a remote block in the store unless it is there. Returns the bytes fetched."""
        return 0

    def close(self) -> None:  # noqa: B027
        """Release the file."""

    def block_key(self, index: int, block: Block) -> str:
        return make_key("blocks", self.asset.file_id, self.level, index, block)

    def assemble(self, window: Window, pieces: Iterator[tuple[Block, np.ndarray]]) -> np.ndarray:
        """Lay decoded blocks into one array that covers ``window``."""
        out = None
        for block, values in pieces:
            covered = self.header.block_window(block)
            if covered == window and values.shape == window.shape:
                return values
            if out is None:
                out = np.zeros(window.shape, self.header.dtype)
            if shared := covered.overlap(window):
                out[shared.within(window)] = values[shared.within(covered)]
        return np.zeros(window.shape, self.header.dtype) if out is None else out

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
