"""One scene under check: what it claims, what its pixels hold, and what has been decided."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cloudfree.sensors import SENSORS, Quality, Sensor
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import SCALE, STEPS
from cloudfree.sources.checks.sampling import Sample

#: Fewer values than this are no evidence.
ENOUGH = 20
#: The darkest bands over land come first.
VISIBLE = ("blue", "red", "green", "coastal")
#: What tools write where there is no observation, whether or not they tag it.
FILL_VALUES = (0, -1, -999, -1000, -9999, -10000, -28672, -32767, -32768, 32767, 65535)
_NO_EVIDENCE = np.array([*FILL_VALUES, *(each / SCALE for each in FILL_VALUES[2:])], np.float32)


class Stated(NamedTuple):
    """``--scale``, ``--offset`` and ``--qa-codes``, where the user gave them."""

    scale: float | None
    offset: float | None
    codes: str | None

    def offset_for(self, scale: float) -> float | None:
        """``--offset`` as reflectance. From 1 up it is in stored units, or DN for floats."""
        if self.offset is None or abs(self.offset) < 1:
            return self.offset
        return self.offset * (1 / SCALE if scale == 1 else scale)


@dataclass
class Audit:
    """``assets`` begin as the scene's, and take each decision."""

    scene: Scene
    assets: dict[str, Asset]
    #: The layers that the job reads. The others are only evidence.
    read: Collection[str]
    sample: Sample = field(default_factory=dict)
    #: Audits in which this is equal were sampled at the same points of the ground.
    points: Hashable = None
    #: What gave the bands their offset, where that may not hold for every scene.
    offset_from: str = ""
    #: The quality layers that a mask goes by alone.
    trusted: Collection[str] = ()
    #: By band, its file's data type.
    dtypes: dict[str, np.dtype] = field(default_factory=dict)
    #: By band, where its scale and offset come from, such as "its tags".
    reasons: dict[str, str] = field(default_factory=dict)
    #: What was corrected, for the user to know.
    notes: list[str] = field(default_factory=list)
    #: Why the scene cannot be used, and whether a flag of the user's would mend that.
    fault: str = ""
    needs_flag: bool = False
    #: By band, the sampled values that ``observed`` last looked at, and its answer.
    _observed: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def sensor(self) -> Sensor:
        return SENSORS[self.scene.sensor]

    @property
    def bands(self) -> list[str]:
        """The layers that hold reflectance or an index, less those of a twin."""
        own = (name for name in self.assets if ":" not in name and name not in STEPS)
        return [name for name in own if not self.sensor.quality_layer(name)]

    @property
    def sampled(self) -> list[str]:
        """The bands of reflectance that have evidence."""
        own = (name for name in self.bands if name in self.sample and name not in INDICES)
        return [name for name in own if np.count_nonzero(self.observed(name)) >= ENOUGH]

    @property
    def qualities(self) -> list[Quality]:
        return [each for each in self.sensor.quality if each.name in self.sample]

    def observed(self, band: str) -> np.ndarray:
        """bool (points,): where the band has a value that no tool uses as fill."""
        values, known = self.sample[band], self._observed.get(band)
        if known and known[0] is values:
            return known[1]
        with np.errstate(invalid="ignore"):
            fill = np.isin(values, _NO_EVIDENCE) | np.isin(
                values, np.array(self.assets[band].fill, np.float32)
            )
            seen = (np.abs(values) < 1e6) & ~fill
        # So is a negative value that is the least, and that repeats.
        least = values == values[seen].min(initial=0)
        seen &= ~(least & (values <= -0.5) & (least.sum() >= ENOUGH))
        self._observed[band] = values, seen
        return seen

    def stored(self, band: str) -> np.ndarray:
        return self.sample[band][self.observed(band)]

    def reflectance(self, band: str) -> np.ndarray:
        """(points,): by the present scale and offset, NaN where the band is not observed."""
        asset = self.assets[band]
        values = np.where(self.observed(band), self.sample[band], np.nan).astype(float)
        return values * asset.scale + asset.offset

    def first_of(self, bands: Iterable[str]) -> str | None:
        """The first of these bands that has evidence."""
        sampled = self.sampled
        return next((name for name in bands if name in sampled), None)

    def like(self, band: str) -> list[str]:
        """The bands that are stored as this one is, and so share a decision on it."""
        return [
            name
            for name in self.bands
            if name not in INDICES and self.kind(name) == self.kind(band)
        ]

    def kind(self, band: str) -> tuple[Any, ...]:
        """What is claimed of a band. Scenes that claim the same are evidence for each other."""
        return (
            self.scene.sensor,
            self.dtypes.get(band),
            self.assets[band].scale,
            self.assets[band].offset,
        )

    def reason(self, band: str) -> str:
        """Where the band's scale and offset come from."""
        return self.reasons.get(band, "its metadata")

    def is_assumed(self, band: str) -> bool:
        """Whether they are only the convention of a sensor or a producer."""
        return self.reason(band).startswith("the convention")

    def change(self, layers: Collection[str], reason: str = "", **fields: Any) -> None:
        """Take a decision on some layers."""
        self.assets |= {name: self.assets[name].model_copy(update=fields) for name in layers}
        self.reasons |= dict.fromkeys(layers, reason) if reason else {}

    def note(self, layer: str, text: str) -> None:
        """Tell the user something of a layer, if the job reads it."""
        if layer in self.read:
            self.notes.append(text)

    def stop(self, fault: str) -> None:
        """Refuse the scene until the user gives the flag that ``fault`` names."""
        self.fault, self.needs_flag = self.fault or fault, True


def flags_for(scale: float, offset: float) -> str:
    """The flags that state this scale and offset."""
    return f"--scale {decimal(scale)} --offset {decimal(offset)}"


def formula(scale: float, offset: float) -> str:
    """Such as "the stored value x 0.0001 - 0.1"."""
    shift = f" {'-' if offset < 0 else '+'} {decimal(abs(offset))}" if offset else ""
    return "the stored value" + (f" x {decimal(scale)}" if scale != 1 else "") + shift


def decimal(number: float) -> str:
    """With no exponent, as a user would type it."""
    return np.format_float_positional(number, 7, fractional=False, trim="-")
