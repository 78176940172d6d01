"""Values that were packed into a small type, as CF says: stored x scale_factor + add_offset.

Packing tools choose both numbers to fit the data's range, so what comes out may be reflectance or
DN, and any stored value may be a real one. Such a file is read as if it held those floats.
"""

from collections.abc import Collection, Sequence

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.rasters.base import Block, Header, Raster

#: A product's own scale is at most the first. MODIS states its scale as a divisor, from the second.
_LARGEST_SCALE, LEAST_DIVISOR = 0.01, 1000


def is_packed(header: Header, index: int) -> bool:
    """Whether a band's scale and offset are not those of any product's own files."""
    scale, offset = header.scales[index - 1], header.offsets[index - 1]
    return offset > 0 or scale < 0 or (_LARGEST_SCALE < scale < LEAST_DIVISOR and scale != 1)


def unpacked(header: Header) -> Header:
    """The header of the floats, with NaN in gaps."""
    count = len(header.names)
    own = {"scales": (1.0,) * count, "offsets": (0.0,) * count, "nodata": np.nan}
    return header.model_copy(update=own | {"dtype": "float32", "stored_as": None})


class UnpackedRaster(Raster):
    """Another raster's values as float32."""

    def __init__(self, packed: Raster) -> None:
        super().__init__(packed.asset, packed.level, packed.store)
        self._packed, self.header = packed, unpacked(packed.header)

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        stored, header = self._packed.read(index, window, blocks), self._packed.header
        values = stored * np.float64(header.scales[index - 1]) + header.offsets[index - 1]
        return np.where(stored == header.nodata, np.nan, values).astype(np.float32)

    def download(self, index: int, blocks: Sequence[Block]) -> None:
        self._packed.download(index, blocks)

    def close(self) -> None:
        self._packed.close()
