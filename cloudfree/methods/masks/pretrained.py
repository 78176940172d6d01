"""Published cloud detectors, each from an extra of its own."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from cloudfree.errors import InputError, import_extra
from cloudfree.methods.masks.base import TWIN, Evidence, Mask, MaskSetup, Tile, TileShape
from cloudfree.methods.masks.score import PercentDecision
from cloudfree.rasters.kernels import cell_means
from cloudfree.sensors import landsat, sentinel2
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA, SCALE

# B01 B02 B04 B05 B08 B8A B09 B10 B11 B12
_S2CLOUDLESS_BANDS = (
    "coastal",
    "blue",
    "red",
    "rededge1",
    "nir",
    "nir08",
    "nir09",
    "cirrus",
    "swir16",
    "swir22",
)


def _cell(setup: MaskSetup, usual_metres: float) -> int:
    return max(1, round((setup.resolution or usual_metres) / setup.metres))


def _reflectance(
    tile: Tile, place: int, bands: Sequence[str], cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """float32 (rows, columns, band) cell means from 0 to 1, and the cells that have any pixel."""
    means = np.empty((len(bands), *(side // cell for side in tile.window.shape)), np.int16)
    for band, out in zip(tile.bands(place, bands), means, strict=True):
        cell_means(band, cell, out)
    seen = means[0] != NODATA
    return np.moveaxis(means * seen, 0, -1).astype(np.float32) / SCALE, seen


@cache
def _s2cloudless_model() -> Any:
    return import_extra("s2cloudless", "s2cloudless", "--mask s2cloudless").S2PixelCloudDetector(
        all_bands=False
    )


class S2cloudlessMask(Mask):
    """Evidence is the probability in percent, rounded up, so that "over 40" means just that."""

    name = "s2cloudless"

    def __init__(self, setup: MaskSetup) -> None:
        self.decision = PercentDecision(setup.threshold_or(50))
        prefix = TWIN if setup.sensor is sentinel2.L2A else ""
        self.layers = tuple(prefix + band for band in _S2CLOUDLESS_BANDS)
        self.tiles = TileShape(cell=_cell(setup, 160))
        if prefix and not set(self.layers) <= setup.layers:
            raise InputError(
                "--mask s2cloudless reads L1C bands, and no L1C twin of these L2A scenes was "
                "found. Give --l1c-source, or use --mask cldprb or auto."
            )
        if setup.sensor not in (sentinel2.L1C, sentinel2.L2A):
            raise InputError(
                f"--mask s2cloudless is for Sentinel-2, not {setup.sensor.name}. Use auto."
            )
        setup.require(self.name, self.layers)
        _s2cloudless_model()
        self._version = version("s2cloudless")

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), self._version]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            values, seen = _reflectance(tile, place, self.layers, self.tiles.cell)
            percent = np.full(seen.shape, NO_CLASS, np.uint8)
            if seen.any():
                probability = _s2cloudless_model().get_cloud_probability_maps(
                    values[seen][None, None]
                )
                percent[seen] = np.ceil(100 * probability[0, 0])
            yield Evidence(percent, self.tiles.cell)


class CsmaskMask(Mask):
    """ukis-csmask's U-Net, on six bands if the scenes have them and else on four."""

    name = "csmask"

    def __init__(self, setup: MaskSetup) -> None:
        self.layers = ("blue", "green", "red", "nir")
        setup.require(self.name, self.layers)
        if {"swir16", "swir22"} <= setup.usual:
            self.layers += ("swir16", "swir22")
        cell = _cell(setup, 30)
        self.tiles = TileShape(cell=cell, halo=32 * cell)
        self._level = "l1c" if setup.sensor in (sentinel2.L1C, landsat.TOA) else "l2a"
        if setup.sensor.name == "generic":
            raise InputError(
                "--mask csmask must know whether the scenes are at the surface. Give --sensor."
            )
        import_extra("onnxruntime", "csmask", "--mask csmask")
        self._library = import_extra("ukis_csmask.mask", "csmask", "--mask csmask")
        self._version = version("ukis-csmask")
        # For good, since tiles run in threads, where ``catch_warnings`` is not safe.
        warnings.filterwarnings("ignore", "Your input image is smaller", module="ukis_csmask")

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), self._level, self._version]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            values, seen = _reflectance(tile, place, self.layers, self.tiles.cell)
            codes = np.zeros(seen.shape, np.uint8)
            if seen.any():
                found = self._library.CSmask(
                    values, list(self.layers), self._level, providers=["CPUExecutionProvider"]
                )
                codes = found.csm[..., 0]
            classes = np.array([CLEAR, CLOUD, SHADOW], np.uint8)[codes]
            yield Evidence(np.where(seen, classes, np.uint8(NO_CLASS)), self.tiles.cell)
