"""What every file format gives: a header, and stored values by blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.io.store import Record, Store, make_key
from cloudfree.sensors.scene import Asset

#: A block's row and column.
Block = tuple[int, int]

#: Limits on what a header may claim. The whole world at 30 m is 1,440,000 pixels wide, and a
#: Sentinel-2 tile in one block of four float32 bands is 1.9 GB.
MOST_SIDE = 2_000_000
MOST_BLOCK_BYTES = 2 * 2**30

OWN_TAG = "CLOUDFREE_VERSION"
#: Our rasters are COGs, whose tags lie at the start. A provenance layer's list of scenes is long.
TAG_BYTES = 2**20


def check_claims(name: str, shape: Sequence[int], block_bytes: int) -> None:
    """Refuse a header whose sizes would take all memory or time to act on."""
    if max(shape) > MOST_SIDE or block_bytes > MOST_BLOCK_BYTES:
        raise ReadError(
            f"{name} claims {' x '.join(f'{side:,}' for side in shape)} pixels in blocks of "
            f"{block_bytes:,} bytes. The limits are {MOST_SIDE:,} a side and 2 GB a block, so it "
            "is damaged or must be cut into tiles"
        )


class BlockTable(Record):
    """Where a TIFF keeps its blocks, for a layout simple enough to decode without GDAL."""

    codec: str
    predictor: int
    #: (offset, length) of each block, band after band and row after row.
    spans: tuple[tuple[int, int], ...]
    #: Those of a sample, if they are fewer than its type has. Else 0.
    bits: int = 0


class Codestream(Record):
    """The main header of a JPEG 2000 file of one band, whose tiles can be decoded one by one."""

    #: In hexadecimal, less its lists of lengths.
    header: str
    tile: tuple[int, int]
    #: Where the tiles start in the file, as far as the header says, and where the last one ends.
    starts: tuple[int, ...]
    end: int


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
    #: By band, in a cube: its Sentinel-2 processing baseline, unless the offset is said to be gone.
    baselines: tuple[str, ...] = ()
    #: How many times coarser each overview is.
    overviews: tuple[int, ...] = ()
    #: Named as the TIFF format names it.
    tiles: BlockTable | None = None
    codestream: Codestream | None = None
    #: The file's own type, where a mask makes ``dtype`` a float so that gaps can be NaN.
    stored_as: str | None = None

    @property
    def own_dtype(self) -> np.dtype:
        return np.dtype(self.stored_as or self.dtype)

    def block_window(self, block: Block) -> Window:
        top, left = block[0] * self.block[0], block[1] * self.block[1]
        bottom = min(top + self.block[0], self.shape[0])
        return Window(top, left, bottom, min(left + self.block[1], self.shape[1]))

    def blocks_in(self, window: Window) -> Iterator[Block]:
        height, width = self.block
        for row in range(window.top // height, -(-window.bottom // height)):
            for col in range(window.left // width, -(-window.right // width)):
                yield row, col

    def assemble(self, window: Window, pieces: Iterator[tuple[Block, np.ndarray]]) -> np.ndarray:
        """Lay decoded blocks into one array that covers ``window``."""
        out = None
        for block, values in pieces:
            covered = self.block_window(block)
            if covered == window and values.shape == window.shape:
                return values
            if out is None:
                out = np.zeros(window.shape, self.dtype)
            if shared := covered.overlap(window):
                out[shared.within(window)] = values[shared.within(covered)]
        return np.zeros(window.shape, self.dtype) if out is None else out


class Raster(ABC):
    """One level of one open file. Every fault is raised as ``ReadError``."""

    header: Header

    def __init__(self, asset: Asset, level: int, store: Store) -> None:
        self.asset, self.level, self.store = asset, level, store

    @abstractmethod
    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        """The stored values of band ``index`` in ``window``. Only ``blocks`` need be right."""

    def read_all(self, index: int, window: Window) -> np.ndarray:
        """``read``, with every block of the window right."""
        return self.read(index, window, list(self.header.blocks_in(window)))

    def peek(self, index: int, window: Window) -> np.ndarray:
        """``read_all`` for a few rows, which a format may give for less than their whole blocks."""
        return self.read_all(index, window)

    def download(self, index: int, blocks: Sequence[Block]) -> None:
        """Put remote blocks in the store, unless they are there."""
        for block in blocks:
            self._download(index, block)

    def _download(self, index: int, block: Block) -> None:  # noqa: B027
        """Nothing, for a file that is fetched whole as it is opened."""

    def close(self) -> None:  # noqa: B027
        """Release the file."""

    def block_key(self, index: int, block: Block) -> str:
        return make_key("blocks", self.asset.file_id, self.level, index, block)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


@dataclass(frozen=True)
class Array:
    """One variable, with its values as they are stored."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: None where the values lie in one piece, of which any part can be read.
    chunks: tuple[int, ...] | None
    dtype: np.dtype
    attrs: Mapping[str, Any]
    read: Callable[[Any], np.ndarray]


class Arrays(Protocol):
    """An open file or store. A path is the names of groups and then an array's, joined by /."""

    def paths(self) -> list[str]:
        """Those of all arrays."""

    def array(self, path: str) -> Array | None: ...

    def attrs(self, group: str) -> Mapping[str, Any]: ...


def is_own_raster(start: bytes) -> bool:
    """Whether a file that begins with these bytes has our tag."""
    return start[:2] == b"II" and f'<Item name="{OWN_TAG}">'.encode() in start
