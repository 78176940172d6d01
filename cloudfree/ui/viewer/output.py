"""A finished run, as the map knows it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from shapely.geometry.base import BaseGeometry

from cloudfree.errors import InputError, unknown_name
from cloudfree.geo.bbox import BBox
from cloudfree.geo.extent import outline
from cloudfree.geo.grid import Grid
from cloudfree.geo.region import read_region
from cloudfree.io.dates import period_in_words
from cloudfree.io.folder import Folder
from cloudfree.io.locations import folder_of
from cloudfree.io.store import digest
from cloudfree.outputs.ownership import LIST
from cloudfree.outputs.report.html import FILE_KINDS
from cloudfree.outputs.report.place import Place, extent_of
from cloudfree.outputs.stretch import shown_bands
from cloudfree.sensors import SENSORS
from cloudfree.sensors.indices import INDICES
from cloudfree.ui.api.summary import open as open_summary
from cloudfree.ui.viewer.cogs import Cog
from cloudfree.ui.viewer.tiles import map_crs, to_pixels

#: The layers that the map can show, by their key in a product.
LAYERS = {
    "image": "Composite",
    "classes": "Classes",
    "count": "Clear observations",
    "provenance": "Date of each pixel",
    "flags": "How each pixel was made",
    "error": "Standard error, in the worst band",
    "days": "Days to a clear observation",
}


def _name(location: str) -> str:
    return location.rpartition("/")[2]


def finite(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None


class Output:
    """A composite's or a classification's folder, as it was when this was made."""

    def __init__(self, location: str) -> None:
        self.summary: Mapping[str, Any] = open_summary(location)
        summary = self.summary
        if "grid" not in summary or not (summary.get("products") or summary.get("classes")):
            raise InputError(f"{location} has no image. Give the output of composite or classify.")
        self.products: list[dict[str, Any]] = summary.get("products") or [
            {"period": each["date"], "rule": "classes", "classes": each["image"]}
            for each in summary["classes"]
        ]
        first = self.products[0]
        self.folder = Folder(folder_of(first.get("image") or first["classes"]), "output")
        self.extent, self.bands = extent_of(summary["grid"]), tuple(summary.get("bands", ()))
        self.cog = lru_cache(maxsize=256)(self._cog)
        self._listed = self.folder.read(LIST)
        #: Changes with any of the files, so that a browser may keep the tiles.
        self.version = digest(summary, self._listed)[:16]

    @property
    def is_replaced(self) -> bool:
        """Whether a run has written to the folder since."""
        return self.folder.read(LIST) != self._listed

    def _cog(self, product: int, layer: str) -> Cog:
        if (
            not 0 <= product < len(self.products)
            or layer not in LAYERS.keys() & self.products[product]
        ):
            raise InputError(f"Product {product} has no layer {layer!r}. Choose another.")
        return Cog(self.folder, _name(self.products[product][layer]), self.extent)

    def like(self, product: int) -> list[int]:
        """The numbers of the products that have this one's rule."""
        if not 0 <= product < len(self.products):
            raise InputError(f"There is no product {product}. Reload the page.")
        rule = self.products[product]["rule"]
        return [n for n, each in enumerate(self.products) if each["rule"] == rule]

    @cached_property
    def indices(self) -> list[str]:
        """Those that the image lacks, and that can be worked out from its bands."""
        own = set(self.bands)
        return [name for name, each in INDICES.items() if name not in own and own >= {*each.bands}]

    def needs(self, shown: tuple[str, ...]) -> tuple[str, ...]:
        """The image's bands that lie behind these bands or indices."""
        for name in shown:
            if name not in (*self.bands, *self.indices):
                raise unknown_name("band", name, (*self.bands, *self.indices))
        behind = (INDICES[name].bands if name in self.indices else [name] for name in shown)
        return tuple(dict.fromkeys(band for each in behind for band in each))

    @cached_property
    def region(self) -> BaseGeometry | None:
        """In degrees. None if the job had none, or if its file has gone."""
        job = self.summary["job"]
        with suppress(InputError):
            return read_region(
                job.get("bbox") and BBox.model_validate(job["bbox"]), job.get("region")
            )
        return None

    def described(self) -> dict[str, Any]:
        """What the page needs once."""
        summary, place = self.summary, Place(self.extent)
        figures, sensor = summary.get("assessment", {}), SENSORS.get(summary.get("sensor", ""))
        return {
            "version": self.version,
            "title": place.name(summary["job"]),
            "verdict": figures.get("verdict"),
            "advice": figures.get("advice", []),
            "credit": sensor.credit if sensor else "",
            "grid": summary["grid"] | {"name": place.crs, "metres": finite(place.pixel_width)},
            "map_crs": map_crs(self.extent),
            "bounds": outline(self.extent).bounds,
            "bands": self.bands,
            "indices": self.indices,
            "usual_bands": shown_bands(self.bands) if self.bands else (),
            "layers": LAYERS,
            "report": "report" in summary and _name(summary["report"]),
            "products": [
                {
                    "period": period_in_words(each["period"]),
                    "rule": each["rule"],
                    "verdict": each.get("assessment", {}).get("verdict"),
                    "files": {
                        key: _name(each[key]) for key in (*FILE_KINDS, "classes") if key in each
                    },
                }
                for each in self.products
            ],
        }

    def locate(self, lon: float, lat: float) -> dict[str, Any]:
        """The pixel there: its row and column, its centre in the image's CRS, and its corners."""
        rows, cols, inside = to_pixels(self.extent, np.array([lon]), np.array([lat]))
        if not inside[0]:
            raise InputError("That place is outside the image. Click within it.")
        row, col, grid = int(rows[0]), int(cols[0]), Grid.of(self.extent)
        lons, lats = grid.to_lonlat(row + np.array([0, 0, 1, 1]), col + np.array([0, 1, 1, 0]))
        lons = lon + (lons - lon + 180) % 360 - 180  # on the copy of the world that was clicked
        x, y = grid.to_map(rows + 0.5, cols + 0.5)
        corners = np.column_stack([lats, lons])
        corners = corners[np.isfinite(corners).all(axis=1)].tolist()
        return {"row": row, "col": col, "x": float(x[0]), "y": float(y[0]), "corners": corners}
