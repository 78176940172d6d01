"""Full-size files in the providers' layouts, with pixels round the README's region alone."""

import struct
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import rasterio
import tifffile
from rasterio.io import MemoryFile
from rasterio.shutil import copy
from rasterio.transform import from_origin
from rasterio.windows import Window

#: Tile 32TPS, and the part of it that has pixels, in metres: the region and 1.5 km round it.
CORNER, SIDE = (600_000, 5_200_020), 109_800
WEST, NORTH, WIDTH = 670_800, 5_160_420, 20_400
BBOX = (11.25, 46.42, 11.45, 46.55)
#: Reflectance x 10000 of a meadow, and of a cloud.
LEVELS = {"blue": 300, "green": 600, "red": 350, "nir": 3400, "swir": 1700, "cirrus": 10}
CLOUD = 6000


def ground(band, x, y):
    """Reflectance x 10000 at places in metres. It differs between any two 60 m cells nearby."""
    return LEVELS[band] + (band != "cirrus") * ((x - WEST) // 60 % 67 + (NORTH - y) // 60 % 59)


@dataclass(frozen=True)
class Layout:
    """How a provider stores one kind of file. Stored value = (reflectance + add) / step."""

    metres: int
    block: int
    driver: str = "COG"
    options: tuple = ()
    add: int = 1000
    step: float = 1
    dtype: str = "uint16"
    #: None leaves the tag out, so that the overviews have the fill of 0 averaged in.
    nodata: int | None = 0
    #: The typical length of a block of JPEG 2000.
    block_bytes: int = 0

    def stored(self, reflectance):
        return np.rint((reflectance + self.add) / self.step).astype(self.dtype)


@cache
def written(folder, layout, band, code=None):
    """A file of a band's ground, of cloud where ``band`` is "cloud", or of one ``code``."""
    side, centres = SIDE // layout.metres, (np.arange(WIDTH // layout.metres) + 0.5) * layout.metres
    x, y = np.meshgrid(WEST + centres, NORTH - centres)
    if code is not None:
        values = np.full(x.shape, code, layout.dtype)
    else:
        values = layout.stored(CLOUD + 0 * x if band == "cloud" else ground(band, x, y))
    left, top = (WEST - CORNER[0]) // layout.metres, (CORNER[1] - NORTH) // layout.metres
    path, options = Path(folder, f"{abs(hash((layout, band, code)))}"), dict(layout.options)
    if layout.driver == "COG":
        options |= {"blocksize": layout.block, "compress": "DEFLATE", "level": 1, "sparse_ok": True}
        options.setdefault("overview_resampling", "average" if code is None else "nearest")
    else:
        options |= {"blockxsize": layout.block, "blockysize": layout.block, "codec": "JP2"}
        options |= {"reversible": True, "quality": 100, "resolutions": 5}
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff", width=side, height=side, count=1, dtype=layout.dtype, crs="EPSG:32632",
            transform=from_origin(*CORNER, layout.metres, layout.metres), nodata=layout.nodata,
            tiled=True, sparse_ok=True,
        ) as draft:  # fmt: skip
            draft.write(values, 1, window=Window(left, top, *values.shape))
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), memory.open() as draft:
            copy(draft, path, driver=layout.driver, **options)
    if layout.driver == "COG":
        _fill_empty_blocks(path)
    return path


def _fill_empty_blocks(path):
    """Real files have no block missing. To write them all would take ten times as long."""
    with tifffile.TiffFile(path, mode="r+b") as file:
        for page in file.pages:
            lengths = np.array(page.databytecounts)
            for tag in (page.tags["TileOffsets"], page.tags["TileByteCounts"]):
                tag.overwrite(np.where(lengths, tag.value, tag.value[lengths.argmax()]).tolist())


def padded(source, target, block_bytes, random):
    """The JPEG 2000 file with its tiles as long as real ones, which vary with land and cloud.

    Decoders pass over what follows a tile's data. That is a hole in the file, and takes no disk.
    """
    data = Path(source).read_bytes()
    box, at, tiles = data.index(b"jp2c") - 4, data.index(b"\xff\x90\x00\x0a"), []
    head = bytearray(data[:at])
    while data[at : at + 2] == b"\xff\x90":
        (length,) = struct.unpack_from(">I", data, at + 6)
        tiles.append(bytearray(data[at : at + length]))
        at += length
    across = round(len(tiles) ** 0.5)
    rows, cols = np.mgrid[:across, :across]
    waves = sum(
        np.sin(
            random.uniform(0, 7) + np.dot(random.normal(0, 0.6, 2), [rows.ravel(), cols.ravel()])
        )
        for _ in range(4)
    )
    shares = np.exp(0.1 * waves + random.normal(0, 0.05, len(tiles)))
    shares *= (
        np.where(cols == across - 1, 0.7, 1).ravel() * np.where(rows == across - 1, 0.7, 1).ravel()
    )
    lengths = [
        max(len(tile), int(block_bytes * share)) for tile, share in zip(tiles, shares, strict=True)
    ]
    struct.pack_into(">I", head, box, len(head) - box + sum(lengths) + 2)
    with Path(target).open("wb") as file:
        file.write(head)
        for tile, length in zip(tiles, lengths, strict=True):
            struct.pack_into(">I", tile, 6, length)
            file.write(tile)
            file.seek(length - len(tile), 1)
        file.write(b"\xff\xd9")
    return Path(target)
