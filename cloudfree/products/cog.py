"""Writing Cloud-Optimized GeoTIFFs from chunks, without holding the image in memory."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.windows import Window as RasterWindow

from cloudfree.grid import Lattice, Window
from cloudfree.sensors.units import step_of
from cloudfree.version import __version__


@dataclass(frozen=True)
class Layout:
    """What a raster holds, apart from its pixels."""

    names: Sequence[str]
    dtype: str
    nodata: float | None
    scale: float = 1.0
    #: Codes and dates must not be averaged into overviews.
    averaged: bool = True
    tags: Mapping[str, str] = field(default_factory=dict)
    #: By class code, as #rrggbb.
    colours: Mapping[int, str] = field(default_factory=dict)

    @property
    def scales(self) -> tuple[float, ...]:
        """Each band's scale tag. In a scaled image, kelvins and degrees have their own."""
        return tuple(self.scale if self.scale == 1 else step_of(name) for name in self.names)


def _overview_factors(side: int) -> list[int]:
    """2, 4, 8 and so on, until an overview fits in one block."""
    return [2 << level for level in range(((side - 1) // 512).bit_length())]


def writing_settings() -> rasterio.Env:
    """Enter this round writing threads too, or the first to end lifts the limit on the cache."""
    return rasterio.Env(
        GDAL_CACHEMAX=64 * 2**20, GDAL_PAM_ENABLED="NO", GDAL_NUM_THREADS="ALL_CPUS"
    )


def write_cog(
    path: Path,
    lattice: Lattice,
    window: Window,
    layout: Layout,
    chunks: Iterable[tuple[Window, np.ndarray]],
) -> None:
    """Write (window, (band, rows, columns)) chunks. What no chunk covers is nodata, or 0."""
    draft = path.with_suffix(".draft")
    height, width = window.shape
    try:
        with writing_settings():
            with rasterio.open(
                draft, "w", driver="GTiff", width=width, height=height,
                count=len(layout.names), dtype=layout.dtype, nodata=layout.nodata, crs=lattice.crs,
                transform=lattice.transform(window), tiled=True, blockxsize=512, blockysize=512,
                interleave="band", sparse_ok=True, bigtiff="IF_SAFER",
            ) as image:  # fmt: skip
                image.descriptions = tuple(layout.names)
                image.scales = layout.scales
                image.update_tags(CLOUDFREE_VERSION=__version__, **layout.tags)
                if layout.colours:
                    image.write_colormap(
                        1,
                        {
                            code: (*bytes.fromhex(rgb[1:]), 255)
                            for code, rgb in layout.colours.items()
                        },
                    )
                for part, values in chunks:
                    image.write(values, window=RasterWindow.from_slices(*part.within(window)))
                # On the uncompressed draft this takes half of the time that the COG driver takes.
                if factors := _overview_factors(max(window.shape)):
                    how = Resampling.average if layout.averaged else Resampling.nearest
                    image.build_overviews(factors, how)
            rasterio.shutil.copy(
                draft, path, driver="COG", compress="DEFLATE", level=1, predictor="YES",
                num_threads="ALL_CPUS", bigtiff="IF_SAFER",
            )  # fmt: skip
    finally:
        draft.unlink(missing_ok=True)
