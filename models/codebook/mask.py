"""A codebook as a mask, with the choices after its file's name: ``FILE#early#sea=sea.tif``."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cloudfree.errors import InputError, ReadError, unknown_name
from cloudfree.io.dates import TOTAL, day_number
from cloudfree.io.locations import absolute, is_url
from cloudfree.methods.masks import Mask, MaskSetup, Tile
from cloudfree.methods.masks.base import Decision, Evidence
from cloudfree.models.codebook.classifier import Codebook
from cloudfree.models.modelfile import ModelMask
from cloudfree.rasters import open_raster, placement, read_header
from cloudfree.rasters.local_files import local_version
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SNOW, THIN_CLOUD, WATER
from cloudfree.sensors.scene import Asset, Pass
from cloudfree.sensors.units import NODATA

SEASONAL, KEEP_THIN = "seasonal", "keep-thin"
_SNOW_LINE = ("dem", "snow-line", "after")
_KEPT_THIN = 6  # as evidence, beside the class codes


def _ground(asset: Asset, tile: Tile) -> np.ndarray:
    """int16 (rows, columns): a raster's rounded values on the tile, NODATA where it has none."""
    out = np.full(tile.window.shape, NODATA, np.int16)
    with open_raster(asset, tile.reader.store) as raster:
        header = raster.header
        assert header.extent is not None
        if placed := placement.place(tile.reader.grid, tile.window, header.extent):
            stored = raster.read(1, placed.source, placed.blocks(header.block, None))
            values = np.rint(stored * np.float32(header.scales[0]) + np.float32(header.offsets[0]))
            known = (np.abs(values) <= 32767) & (stored != header.nodata)
            placed.gather(np.where(known, values, NODATA).astype(np.int16), NODATA, out)
    return out


class CodebookMask(ModelMask):
    """Classifies by one book or by each date's, and then applies what is known of the ground."""

    _model: Codebook

    def __init__(self, location: str, choices: Sequence[str], setup: MaskSetup) -> None:
        super().__init__(location, setup)
        self.name = "#".join([self.name, *choices])
        given = {key.lower(): value for key, _, value in (each.partition("=") for each in choices)}
        books = self._model.file_.books
        named = [key for key in given if key not in (*_SNOW_LINE, "sea", KEEP_THIN)]
        for name in named:
            if name in self._model.file_.seasons and name not in books:
                raise InputError(
                    f"--mask {self.name}: it has no {name} book, only {', '.join(books)}. Train it "
                    "on a scene of that season too."
                )
            if name not in (*books, SEASONAL):
                raise unknown_name(
                    "codebook choice", name, [*books, SEASONAL, KEEP_THIN, "sea", *_SNOW_LINE]
                )
        if len(named) > 1:
            raise InputError(f"--mask {self.name} names {' and '.join(named)}. Keep one book.")
        self._book = named[0] if named else TOTAL
        if self._book == SEASONAL:
            spans = self._model.file_.seasons.items()
            own = ", ".join(f"{name} ({a} to {b})" for name, (a, b) in spans if name in books)
            setup.notes.append(
                f"{self.name} has {own or 'no seasonal book'}. Any other date takes the total book."
            )
        self._sea, self._dem = (
            self._raster(key, given[key], location, setup) if key in given else None
            for key in ("sea", "dem")
        )
        self._snow_line = self._read_snow_line(given)

    def _raster(self, key: str, path: str, model: str, setup: MaskSetup) -> Asset:
        href = absolute(path, Path() if is_url(model) else Path(model).parent)
        asset = Asset(href=href, version=local_version(href))
        try:
            header = read_header(asset, setup.store)
        except ReadError as error:
            raise InputError(
                f"--mask: cannot read #{key}={path} ({error}). Give its whole path, or its path "
                "from the model's folder."
            ) from None
        if header.extent is None or len(header.names) > 1:
            raise InputError(f"--mask: #{key}={path} must have one band and a georeference.")
        return asset

    def _read_snow_line(self, given: dict[str, str]) -> tuple[float, int, int] | None:
        """The elevation in metres, and the first and last day on which it holds."""
        if not given.keys() & set(_SNOW_LINE):
            return None
        try:
            _, metres, days = (given[key] for key in _SNOW_LINE)
            first, _, last = days.partition("..")
            if not np.isfinite(float(metres)):
                raise ValueError(metres)
            return float(metres), day_number(first), day_number(last or "12-31")
        except (KeyError, ValueError):
            raise InputError(
                f"--mask {self.name}: a snow line needs a raster, metres and a day, as in "
                "#dem=heights.tif#snow-line=800#after=06-01."
            ) from None

    def identity(self, each: Pass) -> Any:
        rasters = [each and each.content_id for each in (self._sea, self._dem)]
        return [super().identity(each), self._book, self._snow_line, rasters]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        sea = _ground(self._sea, tile) > 0 if self._sea else np.zeros(tile.window.shape, bool)
        heights = _ground(self._dem, tile) if self._dem else None
        for place in places:
            day, image = tile.passes[place].time.date(), tile.bands(place, self.layers)
            book = self._model.book_for(day) if self._book == SEASONAL else self._book
            seen, classes = (image[0] != NODATA) & ~sea, np.full(sea.shape, NO_CLASS, np.uint8)
            classes[seen] = self._model.predict(image, seen, book)
            if self._snow_line and heights is not None:
                metres, first, last = self._snow_line
                if 0 < (day_number(f"{day:%m-%d}") - first) % 366 <= (last - first) % 366:
                    classes[(classes == SNOW) & (heights != NODATA) & (heights < metres)] = CLOUD
            yield Evidence(classes)


class ThinCloudKept(Mask):
    """Keeps thin cloud only where the period has no clear observation."""

    def __init__(self, base: CodebookMask) -> None:
        self.base, self.name, self.layers = base, base.name, base.layers
        table, described = np.tile(np.arange(256, dtype=np.uint8), (2, 1))
        table[_KEPT_THIN], described[_KEPT_THIN] = CLEAR, THIN_CLOUD
        self.decision = Decision(table, described=described)

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        history = tile.history()
        never_clear = ~np.isin(history, (CLEAR, SNOW, WATER)).any(axis=0)
        for place in places:
            kept = never_clear & (history[place] == THIN_CLOUD)
            yield Evidence(np.where(kept, np.uint8(_KEPT_THIN), history[place]))


def codebook_mask(location: str, choices: Sequence[str], setup: MaskSetup) -> Mask:
    """The mask for a codebook's file and the choices after its name."""
    mask = CodebookMask(location, choices, setup)
    return ThinCloudKept(mask) if KEEP_THIN in map(str.lower, choices) else mask
