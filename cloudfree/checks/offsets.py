"""Sentinel-2's offset of 1000, which files may hold without saying so."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudfree.checks.case import ENOUGH, Case, Stated
from cloudfree.checks.claims import BY_FLAGS
from cloudfree.checks.codes import codes_of
from cloudfree.sensors import GENERIC, sentinel2
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import SCALE

_STEP = -sentinel2.OFFSET
#: With the offset in them, even over-corrected shadows are not darker than this.
DARK = 0.8 * _STEP
_VEGETATION = 4  # in SCL
#: Only dense leaves are this much brighter in the infrared than in the red, whatever the offset.
_LEAFY = 0.28
#: In the darkest visible band. And the fewest distinct values that a real image has of them.
_BRIGHTEST_LEAVES, _VARIED = 0.07, 15
_REMOVE = "--offset -1000"


class _Levels(NamedTuple):
    """How dark a scene gets, over all ground and over vegetation. 0 where that was not seen."""

    floor: float
    vegetation: float
    #: Whether that is surely vegetation, with values as varied as a real image has.
    is_sure: bool = False

    @property
    def is_dark(self) -> bool:
        return 0 != self.floor < DARK

    @property
    def is_lifted(self) -> bool:
        """No vegetation is this bright, unless the offset is still there or haze lies over all."""
        return self.vegetation >= _STEP and self.floor >= DARK

    @property
    def shows_offset(self) -> bool:
        """Whether real leaves lie just where the offset would put them."""
        return self.is_lifted and self.is_sure and self.vegetation < _STEP + _BRIGHTEST_LEAVES


def darkest_band(case: Case) -> str | None:
    """The sampled band that is darkest over land. Haze lifts blue at the top of the atmosphere."""
    order = ("blue", "red") if case.sensor is sentinel2.L2A else ("cirrus", "red", "blue")
    return case.first_of((*order, "green", "swir22"))


def _levels(case: Case) -> _Levels:
    if not (band := darkest_band(case)):
        return _Levels(0, 0)
    light = case.reflectance(band)
    called = codes_of(case, "scl") == _VEGETATION if "scl" in case.sample else None
    green = None
    if {"red", "nir"} <= set(case.sampled):
        green = case.reflectance("nir") - case.reflectance("red") > _LEAFY
        # Thin cloud over leaves keeps that difference, and lifts them as the offset would.
        green &= True if called is None else called
    # Sparse crops on pale soil can be over 0.1 in the red, though not in the blue.
    sure = called if green is None and band == "blue" else green
    signs = [each for each in (sure, called) if each is not None]
    found = (light[each & np.isfinite(light)] for each in signs)
    at, leaves = next(
        ((at, each) for at, each in enumerate(found) if each.size >= ENOUGH), (0, None)
    )
    floor = float(np.nanpercentile(light, 1)) or 1 / SCALE
    if leaves is None:
        return _Levels(floor, 0)
    is_sure = signs[at] is sure and np.unique(leaves).size >= _VARIED
    return _Levels(floor, float(np.percentile(leaves, 10)), is_sure)


def may_hold_offset(case: Case) -> bool:
    """Whether the scene claims that there is no offset to remove, and could be wrong."""
    own = (case.assets[band] for band in case.bands)
    plain = all(each.offset == 0 and each.scale in (1, 1 / SCALE) for each in own)
    return plain and case.sensor in (sentinel2.L1C, sentinel2.L2A, GENERIC)


def is_doubtful(case: Case) -> bool:
    """Whether more of the scene should be looked at."""
    levels = _levels(case)
    if case.scene.offset_in_doubt:
        return not levels.is_dark
    return (
        may_hold_offset(case)
        and _STEP <= levels.vegetation < _STEP + _BRIGHTEST_LEAVES
        and levels.is_lifted
    )


def _remove(
    case: Case, note: str, reason: str = "its pixels", offset: float = sentinel2.OFFSET
) -> None:
    case.change([band for band in case.bands if band not in INDICES], reason, offset=offset)
    case.notes.append(note)


def _decide(case: Case, stated: Stated) -> None:
    """For an item whose metadata cannot tell."""
    doubt, levels = "cannot tell whether the offset of 1000 was removed", _levels(case)
    if (given := stated.offset_for(1 / SCALE)) is not None:
        _remove(case, f"Its offset was set to {given:g} by --offset.", BY_FLAGS, given)
    elif levels.is_dark:
        _remove(case, f"Its metadata {doubt}; its dark pixels show that it was.", offset=0)
    elif levels.is_lifted:
        _remove(case, f"Its metadata {doubt}; its vegetation shows that it was not.")
    else:
        case.fault = (
            f"its metadata {doubt}, and its pixels are too bright to show. Give --offset 0 or "
            f"{_REMOVE}"
        )


def _has_late_baseline(case: Case) -> bool:
    return bool(re.search(r"_N0[4-9]\d\d_|^0[4-9]\.", case.scene.processing))


def _cirrus_shows_offset(case: Case) -> bool:
    """The air hides the ground in that band, which is all but 0 wherever there is no cirrus."""
    light = case.reflectance("cirrus") if "cirrus" in case.sampled else np.zeros(1)
    return _STEP <= float(np.nanpercentile(light, 1)) < 1.05 * _STEP and np.unique(light).size > 3


def settle_offsets(cases: Sequence[Case], stated: Stated) -> None:
    """Remove an offset that all scenes of one origin and era show, and doubt one that few do."""
    groups = defaultdict(list)
    for case in (each for each in cases if not each.fault):
        if case.scene.offset_in_doubt:
            _decide(case, stated)
        elif may_hold_offset(case) and (stated.offset is None or not case.scene.plain):
            late = _has_late_baseline(case) or case.scene.time.date() >= sentinel2.FIRST_OFFSET_DAY
            groups[case.scene.sensor, case.scene.plain, late, _has_late_baseline(case)].append(case)
    for (_, plain, late, _), group in groups.items():
        levels = list(map(_levels, group))
        none_dark = not any(each.is_dark for each in levels)
        # Haze can lift all of one scene by 0.1, but not every scene, and not the cirrus band.
        showing = sum(each.shows_offset for each in levels)
        by_cirrus = any(map(_cirrus_shows_offset, group))
        # A catalogue that gives an early baseline for an early day is not overruled.
        proven = (
            none_dark and (late or plain) and (by_cirrus or showing >= (2 if late and plain else 3))
        )
        for case, own in zip(group, levels, strict=True):
            if stated.offset is not None:
                if proven or own.is_lifted:
                    _decide(case, stated)
            elif proven and case.sensor is not GENERIC:
                _remove(
                    case,
                    "It still holds Sentinel-2's offset of 1000: no scene like it has ground "
                    "darker than 0.08, not even vegetation. The offset was removed. To keep it, "
                    "give --offset 0.",
                )
            else:
                _doubt(case, own, asks=plain and late and none_dark)


def _doubt(case: Case, levels: _Levels, asks: bool) -> None:
    said = "darker than 0.1, as when Sentinel-2's offset of 1000 has not been removed"
    # Without vegetation, only a floor just above 1000 is a sign. Cloud and desert can lie higher.
    just_above = "scl" not in case.sample and _STEP <= levels.floor < 1.45 * _STEP
    named = levels.floor >= _STEP and _has_late_baseline(case)
    if asks and levels.shows_offset and case.sensor is not GENERIC:
        case.stop(
            f"none of its vegetation is {said}. Haze can do the same. Give {_REMOVE} to remove "
            "it, which is likely right, or --offset 0"
        )
    elif levels.is_lifted or (case.scene.plain and (just_above or named)):
        case.notes.append(f"None of its pixels is {said}. If it has not, give {_REMOVE}.")
