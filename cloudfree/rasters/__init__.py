"""Reading pixels: from any file format, in any CRS, onto a window of the output grid."""

from cloudfree.rasters.base import Header
from cloudfree.rasters.opening import open_raster, read_header
from cloudfree.rasters.reader import Reader

__all__ = ["Header", "Reader", "open_raster", "read_header"]
