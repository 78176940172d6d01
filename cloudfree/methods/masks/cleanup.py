"""Cleaning a mask up by distances on the ground, and finding shadows for one that sees none."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from cloudfree.geo.crs import LONLAT, transformer
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.compiled import kernel
from cloudfree.methods.masks.base import Evidence, Mask, Tile
from cloudfree.sensors.classes import CLEAR, SHADOW
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA

_DARK = 1500  # DN in NIR
_USUAL_HOUR = 10.5  # local solar time of these satellites' overpass


def reach(metres: float, pixel: tuple[float, float]) -> int:
    """The most pixels that a distance spans, in either direction."""
    return int(metres / min(pixel) + 1e-6)


def grow(mask: np.ndarray, metres: float, pixel: tuple[float, float]) -> np.ndarray:
    """Set every pixel whose centre is within ``metres`` of a set one's.

    ``mask`` is bool (rows, columns), and ``pixel`` is (width, height) in metres.
    """
    across = np.arange(int(metres / pixel[0] + 1e-6) + 1) * pixel[0]
    heights = np.sqrt(np.maximum(metres**2 - across**2, 0)) / pixel[1] + 1e-6
    if (len(across) == 1 and heights[0] < 1) or not mask.any():
        return mask
    out = np.zeros(mask.shape, np.uint8)
    _grow(np.ascontiguousarray(mask).view(np.uint8), heights.astype(np.uint16), out)
    return out.view(bool)


@kernel
def _grow(mask: np.ndarray, heights: np.ndarray, out: np.ndarray) -> None:
    """``heights[d]`` is how far the disc reaches up and down, ``d`` columns from its middle."""
    rows, cols = mask.shape
    far = np.uint16(heights[0] + 1)
    # First the distance to the nearest set pixel in the same column.
    gap = np.empty((rows, cols), np.uint16)
    last = np.full(cols, far, np.uint16)
    for row in range(rows):
        line, source = gap[row], mask[row]
        for col in range(cols):
            last[col] = 0 if source[col] else min(np.uint16(last[col] + 1), far)
            line[col] = last[col]
    for row in range(rows - 1, -1, -1):
        line = gap[row]
        for col in range(cols):
            last[col] = min(line[col], np.uint16(last[col] + 1))
        if last.min() >= far:
            continue
        for shift in range(min(heights.size, cols)):
            height, count = heights[shift], cols - shift
            for target, near in (
                (out[row, shift:], last[:count]),
                (out[row, :count], last[shift:]),
            ):
                for col in range(count):
                    target[col] |= near[col] <= height


def drop_specks(mask: np.ndarray, metres: float, pixel: tuple[float, float]) -> np.ndarray:
    """Clear whatever a disc of ``metres`` across does not fit into: a morphological opening."""
    return grow(~grow(~mask, metres / 2, pixel), metres / 2, pixel) if metres else mask


class DarkGround(Mask):
    """Evidence is SHADOW wherever NIR is dark, which most often is no shadow."""

    name, layers = "dark", ("nir",)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            nir = tile.bands(place, self.layers)[0]
            is_dark = (nir != NODATA) & (nir < _DARK)
            yield Evidence(np.where(is_dark, np.uint8(SHADOW), np.uint8(CLEAR)))


def sun_azimuth(time: datetime, lon: float, lat: float) -> float:
    """Degrees clockwise from north, to within a few. A time of midnight is taken as unknown."""
    turn = 2 * math.pi * (time.timetuple().tm_yday - 81) / 365
    declination, latitude = math.radians(23.44) * math.sin(turn), math.radians(lat)
    fast = (9.87 * math.sin(2 * turn) - 7.53 * math.cos(turn) - 1.5 * math.sin(turn)) / 60
    clock = time.hour + time.minute / 60
    angle = math.radians(15 * ((clock + lon / 15 if clock else _USUAL_HOUR) + fast - 12))
    south = math.cos(angle) * math.sin(latitude) - math.tan(declination) * math.cos(latitude)
    return math.degrees(math.atan2(math.sin(angle), south)) + 180


def shadow_steps(each: Pass, grid: Grid, image: Window, metres: float) -> list[tuple[int, int]]:
    """The (rows, columns) from a cloud to each pixel that its shadow may fall on."""
    middle = np.array((image.top + image.bottom) / 2), np.array((image.left + image.right) / 2)
    lon, lat = map(float, grid.to_lonlat(*middle))
    stated = next((scene.sun for scene in each.scenes if scene.sun), None)
    away = math.radians((stated[0] if stated else sun_azimuth(each.time, lon, lat)) + 180)
    # The grid's north is not true north, so the direction is found by projecting a short step.
    east, north = math.sin(away) / math.cos(math.radians(lat)), math.cos(away)
    x, y = transformer(LONLAT, grid.crs).transform(
        [lon, lon + east * 1e-4], [lat, lat + north * 1e-4]
    )
    scale = metres / 11.132
    rows, cols = (y[0] - y[1]) * scale / grid.pixel[1], (x[1] - x[0]) * scale / grid.pixel[0]
    count = math.ceil(max(abs(rows), abs(cols)))
    return [(round(rows * n / count), round(cols * n / count)) for n in range(1, count + 1)]


def project(cloud: np.ndarray, steps: Sequence[tuple[int, int]]) -> np.ndarray:
    """bool (rows, columns): every pixel that is one of ``steps`` away from a cloud."""
    whole, cast = Window(0, 0, *cloud.shape), np.zeros(cloud.shape, bool)
    for rows, cols in steps if cloud.any() else ():
        moved = Window(rows, cols, whole.bottom + rows, whole.right + cols)
        if shared := whole.overlap(moved):
            cast[shared.within(whole)] |= cloud[shared.within(moved)]
    return cast
