"""What one side of the map shows: its tiles, its legend, and its value at a pixel."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
import shapely
from PIL import Image
from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from cloudfree.errors import InputError
from cloudfree.outputs import pictures
from cloudfree.outputs.stretch import (
    Stretch,
    fitted_stretch,
    given_stretch,
    percentiles,
    shown_bands,
)
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import SCALE, STEPS, as_floats, as_int16, as_steps
from cloudfree.steps.tiling import spread
from cloudfree.ui.viewer.output import LAYERS, Output, finite
from cloudfree.ui.viewer.passes import passes_of
from cloudfree.ui.viewer.tiles import MapTile, map_crs

_LEGENDS: dict[str, pictures.Legend] = {
    "classes": pictures.CLASS_LEGEND,
    "count": pictures.COUNT_LEGEND,
    "flags": pictures.FLAG_LEGEND,
    "error": pictures.ERROR_LEGEND,
    "days": pictures.DAYS_LEGEND,
}
_MOST_PERIODS = 24  # that settle a stretch
_OPENING = 8  # files at once


class View(BaseModel):
    """As a tile's address gives it. The layer ``pass`` is the pass of that ``number``."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    layer: str = "image"
    product: int = 0
    number: int = 0
    bands: Annotated[tuple[str, ...], BeforeValidator(lambda text: text.split(","))] = ()
    low: float | None = None
    high: float | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.bands) not in (0, 1, 3):
            raise InputError("A picture has one band or three. Choose so many.")
        return self

    @property
    def is_stretched(self) -> bool:
        return self.layer in ("image", "pass")


def _shown(values: np.ndarray, bands: Sequence[str], shown: Sequence[str]) -> np.ndarray:
    """From floats of ``bands``, those of the bands or indices that are ``shown``."""
    if set(shown) <= set(bands):
        return values[list(map(bands.index, shown))]
    steps = np.stack([as_int16(as_steps(*each)) for each in zip(values, bands, strict=True)])
    return np.stack(
        [
            values[bands.index(name)]
            if name in bands
            else as_floats(INDICES[name].of(steps, bands), name)
            for name in shown
        ]
    )


def _numbers(output: Output, bands: Sequence[str]) -> list[int]:
    return [output.bands.index(name) + 1 for name in bands]


@lru_cache(maxsize=64)
def _fitted(output: Output, first: int, shown: tuple[str, ...]) -> Stretch:
    needed = output.needs(shown)

    def of_product(product: int) -> Any:
        small = output.cog(product, "image").small(_numbers(output, needed))
        return percentiles(_shown(small, needed, shown), shown)

    with ThreadPoolExecutor(_OPENING) as pool:
        periods = list(pool.map(of_product, spread(output.like(first), _MOST_PERIODS)))
    return fitted_stretch(shown, periods, output.products[first]["rule"] == "std")


def _stretch(output: Output, view: View) -> Stretch:
    """A pass has the composite's, so that the two can be compared."""
    if not output.bands:
        raise InputError("This run has classes, and no image. Choose that layer.")
    shown, first = view.bands or shown_bands(output.bands), output.like(view.product)[0]
    if (
        view.layer == "image"
        and output.products[first]["rule"] == "std"
        and set(shown) & {*output.indices}
    ):
        raise InputError("An index of standard deviations means nothing. Choose a band.")
    stated = output.products[first].get("stretch")
    if stated and tuple(stated["bands"]) == shown:
        own = Stretch(shown, stated["lows"], stated["highs"])
    else:
        own = _fitted(output, first, shown)
    given = given_stretch(shown, view.low or 0, view.high or view.low or 0)
    lows = own.lows if view.low is None else given.lows
    highs = own.highs if view.high is None else given.highs
    if np.greater_equal(lows, highs).any():
        raise InputError("Darkest must be under Brightest. Change one, or leave both empty.")
    return Stretch(shown, lows, highs)


@lru_cache(maxsize=64)
def _keys(output: Output, product: int, layer: str) -> pictures.Legend:
    cog = output.cog(product, layer)
    return _LEGENDS.get(layer) or pictures.date_legend(cog.distinct())


def legend(output: Output, view: View) -> dict[str, Any]:
    """A ``stretch``, or else the ``keys`` of a map of whole numbers."""
    if view.is_stretched:
        return {"stretch": _stretch(output, view).described()}
    return {"keys": _keys(output, view.product, view.layer)}


def _alike(bands: Sequence[str]) -> list[str]:
    """Those whose errors can be compared: not kelvin or degrees, unless there is nothing else."""
    return [name for name in bands if name not in STEPS] or list(bands)


def _whole_numbers(output: Output, view: View, tile: MapTile) -> np.ndarray:
    """(rows, columns), as the layer's legend counts them, and NaN where it has none."""
    cog = output.cog(view.product, view.layer)
    if view.layer == "error":
        errors = cog.tile(tile, _numbers(output, _alike(output.bands))) * SCALE
        return np.fmax.reduce(np.where(errors > 0, np.rint(errors).clip(1), errors))
    (values,) = cog.tile(tile, [1])
    # These two files have no nodata, and hold 0 in gaps and outside the region.
    if view.layer == "flags":
        values[np.isnan(output.cog(view.product, "image").tile(tile, [1])[0])] = np.nan
    elif view.layer == "count" and output.region and (unseen := values == 0).any():
        lons, lats = (each[unseen] for each in tile.places())
        inside = [shapely.contains_xy(output.region, lons + by, lats) for by in (0, 360)]
        values[unseen] = np.where(np.any(inside, axis=0), 0, np.nan)
    return values


def draw(output: Output, view: View, x: int, y: int, zoom: int) -> Image.Image:
    """One tile, as RGBA."""
    tile = MapTile(map_crs(output.extent), x, y, zoom)
    if not view.is_stretched:
        values = np.nan_to_num(_whole_numbers(output, view, tile), nan=-1)
        return pictures.legend_picture(values, _keys(output, view.product, view.layer))
    stretch = _stretch(output, view)
    bands = output.needs(stretch.bands)
    if view.layer == "pass":
        values = passes_of(output).tile(view.number, tile, bands)
    else:
        values = output.cog(view.product, "image").tile(tile, _numbers(output, bands))
    return stretch.picture(_shown(values, bands, stretch.bands))


def _in_words(output: Output, product: int, layer: str, own: dict[str, float]) -> str:
    if not (known := [own[name] for name in _alike(list(own)) if not np.isnan(own[name])]):
        return "none"
    if layer == "provenance":
        scene = output.products[product]["sources"].get(f"{own['scene']:.0f}", "")
        return f"{pictures.as_date(int(own['date']))} {scene}"
    labels = {code: label for code, _, label in _LEGENDS[layer]}
    return labels[int(known[0])] if layer in ("flags", "classes") else f"{max(known):g}"


def pixel_values(output: Output, product: int, row: int, col: int) -> dict[str, Any]:
    """What a product's files hold there: the image's ``values``, and its other ``layers``."""
    kinds = [each for each in LAYERS if each in output.products[output.like(product)[0]]]
    found = {kind: output.cog(product, kind).pixel(row, col)[0] for kind in kinds}
    values = {name: finite(each) for name, each in found.pop("image", {}).items()}
    if all(each is None for each in values.values()):
        found.pop("flags", None)
    words = {LAYERS[kind]: _in_words(output, product, kind, own) for kind, own in found.items()}
    return {"values": values, "layers": words}
