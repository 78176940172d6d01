"""The rasters inside archives and cubes."""

import re
from pathlib import Path
from urllib.parse import urlsplit

from cloudfree.errors import ReadError
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.rasters import archives
from cloudfree.rasters.cube import open_arrays, spatial_axes
from cloudfree.sensors.scene import Asset, Format
from cloudfree.sources.plain_files import Entry

RASTER_SUFFIXES = (".tif", ".tiff", ".gtif", ".gtiff", ".geotif", ".geotiff", ".jp2")
#: ESA's Zarr product of one scene has about 300.
_MOST_VARIABLES = 5_000


def cube_format(location: str) -> Format | None:
    """The format of the cube that a path or URL names, if it names one."""
    name = (urlsplit(location).path if is_url(location) else location).rstrip("/").lower()
    marked = not is_url(location) and any(
        Path(location, each).is_file() for each in (".zgroup", "zarr.json")
    )
    if marked or re.search(r"\.zarr(\.zip)?$", name):
        return "zarr"
    # NetCDF's library reads HDF5, of which only VIIRS's products are known to be maps.
    is_netcdf = name.endswith((".nc", ".nc4", ".netcdf")) or re.search(
        r"v(np|j\d)09[^/]*\.h5$", name
    )
    return "netcdf" if is_netcdf else None


def cube_entries(cube: Asset, path: Path, store: Store) -> list[Entry]:
    """One for each variable that lies over y and x. ``path`` stands for the cube in names."""
    with open_arrays(cube, store) as arrays:
        if len(names := arrays.paths()) > _MOST_VARIABLES:
            raise ReadError(
                f"it has {len(names):,} variables, over the limit of {_MOST_VARIABLES:,}"
            )
        found = [name for name in sorted(names) if spatial_axes(arrays, name)]
    if not found:
        raise ReadError(
            "none of its variables lies over a map. Name those dimensions y and x, or give their "
            'coordinates the attribute axis = "Y" and "X"'
        )
    return [Entry(path / name, cube.model_copy(update={"member": name})) for name in found]


def archive_entries(archive: Asset, members: list[str]) -> list[Entry]:
    """One for each raster. An archive that holds only what cannot be read in place is a fault."""
    rasters = [name for name in members if name.lower().endswith(RASTER_SUFFIXES)]
    inner = [
        name
        for name in members
        if archives.is_archive(name) or re.search(r"\.(nc4?|hdf|zarr/.*)$", name)
    ]
    if inner and not rasters:
        raise ReadError(f"it holds {inner[0]}, which cannot be read inside an archive. Unpack it")
    return [
        Entry(Path(archive.href, *name.split("/")), archive.model_copy(update={"member": name}))
        for name in sorted(rasters)
    ]
