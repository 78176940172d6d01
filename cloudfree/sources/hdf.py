"""Gridded MODIS products as NASA ships them: one HDF4 file a tile and date."""

from pathlib import Path

from cloudfree.errors import InputError, ReadError
from cloudfree.rasters.hdf4 import open_hdf4
from cloudfree.rasters.local_versions import local_version
from cloudfree.sensors import Sensor, guess_sensor, modis, platform_in
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sources.base import Query
from cloudfree.text.dates import find_time


def layer_spellings(sensor: Sensor, layer: str) -> str:
    """Every name that a layer may have inside a file, joined by ``|``."""
    return "|".join(next(each.aliases for each in sensor.layers if each.name == layer))


def hdf_scene(path: Path, query: Query) -> Scene | Skipped:
    """Describe one file. Its own scale attribute is ignored: in some products it is a divisor."""
    try:
        with open_hdf4(path, path.name) as file:
            names = list(file.datasets())
    except ReadError as error:
        return Skipped(id=path.stem, reason=str(error))
    sensor, time = guess_sensor([path.name], names) or query.sensor, find_time(path.name)
    if sensor is None or sensor is modis.L1B or time is None:
        raise InputError(
            f"{path} is not named like a MODIS product that cloudfree reads, such as "
            "MOD09GA.A2024001.h18v04.061.hdf or MOD021KM.A2024001.1030.061.hdf. Keep NASA's file "
            "name, or move the file away."
        )
    assets = {
        layer: Asset(
            href=str(path),
            format="hdf4",
            member=name,
            scale=sensor.scale,
            fill=sensor.fill_of(layer),
            version=local_version(path),
        )
        for name in names
        if (layer := sensor.layer(name))
    }
    return Scene(
        id=path.stem,
        sensor=sensor.name,
        time=time,
        platform=platform_in(path.name),
        assets=assets,
        processing=".".join(path.stem.split(".")[3:]),
    )
