"""What a sensor is: a table of bands and quality layers, with no code of its own."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudfree.sensors.classes import BY_SEVERITY, CLEAR, NO_CLASS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NO_QUALITY


def plain_name(name: str) -> str:
    """Spell a layer's name so that ``B04``, ``b4`` and ``B_4`` are equal."""
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", re.sub(r"[^a-z0-9]", "", name.lower()))


@dataclass(frozen=True)
class Band:
    """A spectral band or a ready-made index: its common name, then its other names."""

    name: str
    aliases: tuple[str, ...] = ()
    #: Stored values that mean "no observation", where they differ from the sensor's.
    fill: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Flag:
    """Codes whose ``bits`` equal one of ``values`` are of class ``means``."""

    bits: int
    values: tuple[int, ...]
    means: int


def bit(number: int, means: int) -> Flag:
    """The flag for one set bit."""
    return Flag(1 << number, (1 << number,), means)


def codes(means: int, *values: int) -> Flag:
    """The flag for whole codes."""
    return Flag(0xFFFF, values, means)


@dataclass(frozen=True)
class Quality:
    """A layer of codes. The first flag that matches gives the class; none matching is clear."""

    name: str
    aliases: tuple[str, ...]
    flags: tuple[Flag, ...]
    #: Codes above this are not valid.
    highest: int = NO_QUALITY - 1
    #: What every code in a real file satisfies, by which layers of one name are told apart.
    always: tuple[tuple[int, tuple[int, ...]], ...] = ()
    #: The codings that a layer of these names may hold, this layer's own first.
    codings: tuple[str, ...] = ()
    #: Another layer that has the rest of its flags.
    goes_with: str = ""

    @cached_property
    def possible(self) -> np.ndarray:
        """bool (65536,): the codes that its maker writes. ``always`` holds (bits, their values)."""
        every = np.arange(NO_QUALITY + 1)
        table = every <= self.highest
        for bits, values in self.always:
            table &= np.isin(every & bits, values)
        return table

    @cached_property
    def code_of(self) -> np.ndarray:
        """uint16 (256,): a code for each class, NO_QUALITY for a class that it has none for."""
        table = np.full(256, NO_QUALITY, np.uint16)
        classes, firsts = np.unique(self.classes, return_index=True)
        table[classes] = firsts
        table[NO_CLASS] = NO_QUALITY
        return table

    @cached_property
    def classes(self) -> np.ndarray:
        """uint8 (65536,): the class of every code."""
        every = np.arange(NO_QUALITY + 1)
        table = np.full(every.shape, CLEAR, np.uint8)
        for flag in reversed(self.flags):
            table[np.isin(every & flag.bits, flag.values)] = flag.means
        table[self.highest + 1 :] = NO_CLASS
        return table

    @cached_property
    def severity(self) -> np.ndarray:
        """int32 (65536,): orders the codes, so that the worst can stand for a coarse pixel."""
        rank = np.zeros(256, np.int32)
        rank[list(BY_SEVERITY)] = np.arange(len(BY_SEVERITY))
        return rank[self.classes] << 16 | np.arange(NO_QUALITY + 1, dtype=np.int32)


@dataclass(frozen=True)
class Sensor:
    """A product family. ``scale`` and ``offset`` turn its own files' values into reflectance."""

    name: str
    title: str
    bands: tuple[Band, ...]
    #: The first is the one that ``--mask qa`` reads.
    quality: tuple[Quality, ...] = ()
    scale: float = 1e-4
    offset: float = 0.0
    fill: tuple[float, ...] = ()
    #: Whether the air's own light is still in the bands. None where that is not known.
    top_of_atmosphere: bool | None = False
    #: The default for ``--history``: days that hold several passes on each side of a period.
    history: int = 32
    #: The finest pixel, and the days between passes. Used only to size a job before a search.
    metres: float = 10
    revisit: float = 5
    #: Band names that hold only on some platforms: (platform pattern, native name -> band).
    platform_bands: tuple[tuple[str, tuple[tuple[str, str], ...]], ...] = ()
    #: (platform, pattern) for layers that only one of those platforms has.
    telling_layers: tuple[tuple[str, str], ...] = ()
    #: (band, another that takes its place in plain files which lack it).
    substitutes: tuple[tuple[str, str], ...] = ()
    #: The acknowledgement that products should carry.
    credit: str = ""
    #: The bands that classifiers learn from by default, where that is not all of them.
    features: tuple[str, ...] = ()
    #: (platform, band, stand-in) for a band that dead detectors leave full of gaps.
    patchy: tuple[tuple[str, str, str], ...] = ()

    def __post_init__(self) -> None:
        # Any sensor's files may hold an index ready-made, as our own products can.
        own = {band.name for band in self.bands}
        indices = (Band(name, fill=()) for name in INDICES if name not in own)
        object.__setattr__(self, "bands", (*self.bands, *indices))

    @property
    def layers(self) -> tuple[Band | Quality, ...]:
        return (*self.bands, *self.quality)

    @cached_property
    def _names(self) -> dict[str, str]:
        layers = self.layers
        names = {plain_name(alias): layer.name for layer in layers for alias in layer.aliases}
        return names | {plain_name(layer.name): layer.name for layer in layers}

    def layer(self, name: str, platform: str = "") -> str | None:
        """The common name for any spelling of a band or quality layer, or None."""
        wanted = plain_name(name)
        for pattern, names in self.platform_bands:
            if re.search(pattern, platform):
                for native, common in names:
                    if plain_name(native) == wanted:
                        return common
        # Only HLS writes B02. A B2 of no known satellite may be Landsat 5's green.
        padded = not platform and re.match(r"B0\d", name, re.IGNORECASE)
        return self._names.get(wanted) or (self._agreed.get(wanted) if padded else None)

    @cached_property
    def _agreed(self) -> dict[str, str]:
        """The numbered names that mean the same band on every platform."""
        tables = [{(plain_name(a), b) for a, b in names} for _, names in self.platform_bands]
        return dict(set.intersection(*tables)) if tables else {}

    def platform_of(self, layers: Collection[str]) -> str:
        """The platform that files with layers of these names must be from, or ""."""
        names = " ".join(map(plain_name, layers))
        found = [each for each, layer in self.telling_layers if re.search(rf"\b({layer})\b", names)]
        return found[0] if len(found) == 1 else ""

    def stand_ins(self, platforms: Collection[str]) -> dict[str, str]:
        """For each band that is patchy on any of these platforms, the one to use in its place."""
        return {band: other for platform, band, other in self.patchy if platform in platforms}

    def quality_layer(self, name: str) -> Quality | None:
        return next((layer for layer in self.quality if layer.name == name), None)

    def fill_of(self, layer: str) -> tuple[float, ...]:
        """The stored values that mean "no observation" in a band. Quality layers have none."""
        band = next((band for band in self.bands if band.name == layer), None)
        return () if band is None else self.fill if band.fill is None else band.fill
