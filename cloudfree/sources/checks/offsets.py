"""Sentinel-2's offset of 1000, which files may hold without saying so, and only some of them.

One dark pixel in a hundred shows that a scene has no offset. That it has one is harder to show,
since thin cloud lifts dark ground by 0.1 too. It takes several scenes that look lifted, or one
that is another scene of the same ground plus 0.1, with all of its contrast.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from cloudfree.sensors import GENERIC, sentinel2
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import SCALE
from cloudfree.sources.checks.audit import ENOUGH, Audit, Stated
from cloudfree.sources.checks.claims import BY_BASELINE, BY_FLAGS
from cloudfree.sources.checks.codes import codes_of

_STEP = -sentinel2.OFFSET
#: With the offset in them, even over-corrected shadows are not darker than this.
DARK = 0.8 * _STEP
_VEGETATION, _WATER = 4, 6  # in SCL
#: Only dense leaves are this much brighter in the infrared than in the red, whatever the offset.
_LEAFY = 0.28
#: Of leaves in their darkest visible band, and of water in the infrared.
_BRIGHTEST_DARK_GROUND = 0.07
#: The fewest distinct values that a real image has.
_VARIED = 15
#: Water is black in these, and the air hides the ground in the first.
_BLACK_BANDS = ("cirrus", "swir22", "swir16", "nir")
#: The most that a copy of a scene may miss 0.1 by, and scatter by, and the least of its contrast
#: in the infrared that it keeps. No hazy scene of eleven real sites meets all three, even with the
#: first two half as large again. docs/files.md says how many scenes with the offset do.
_MOST_MISS, _MOST_SCATTER, _LEAST_CONTRAST = 0.03, 0.02, 0.75
#: With less of the contrast left, it is haze.
_HAZY_CONTRAST = 0.62
_REMOVE = "--offset -1000"


class _Levels:
    """How dark a scene gets, as if no offset were removed."""

    def __init__(self, audit: Audit) -> None:
        self.audit = audit
        self.light = {
            band: audit.reflectance(band) - audit.assets[band].offset for band in audit.sampled
        }
        self._scl = codes_of(audit, "scl") if "scl" in audit.sample else None
        # Haze lifts blue at the top of the atmosphere.
        order = ("blue", "red") if audit.sensor is sentinel2.L2A else ("red", "blue")
        self._visible = audit.first_of((*order, "green"))
        #: The 1st, 10th and 25th percentile of each band.
        self._lows = {b: np.nanpercentile(each, (1, 10, 25)) for b, each in self.light.items()}
        self.floor = min((lows[0] for lows in self._lows.values()), default=np.nan)
        self.is_dark = bool(self.floor < DARK)
        #: So dark that not even the user's word that it has the offset can be right.
        self.is_black = any(lows[1] < 0.7 * _STEP for lows in self._lows.values())
        #: Set by ``compare``: whether it is a dark scene plus 0.1, or has lost that one's contrast.
        self.is_copy = self.is_hazy = False

    @cached_property
    def _leaves(self) -> tuple[float, bool]:
        """How dark its vegetation gets, or 0; and whether that is surely real vegetation."""
        called, green = None if self._scl is None else self._scl == _VEGETATION, None
        if {"red", "nir"} <= self.light.keys():
            green = self.light["nir"] - self.light["red"] > _LEAFY
            # Thin cloud over leaves keeps that difference, and lifts them as the offset would.
            green &= True if called is None else called
        # Sparse crops on pale soil can be over 0.1 in the red, though not in the blue.
        sure = called if self._visible == "blue" else None
        for sign in (each for each in (green, called) if each is not None and self._visible):
            light = self.light[self._visible or ""]
            if (leaves := light[sign & np.isfinite(light)]).size >= ENOUGH:
                is_sure = (sign is green or sign is sure) and np.unique(leaves).size >= _VARIED
                return float(np.percentile(leaves, 10)), is_sure
        return 0, False

    @property
    def is_lifted(self) -> bool:
        """No vegetation is this bright, unless the offset is still there or haze lies over all."""
        return self._leaves[0] >= _STEP and not self.is_dark

    @property
    def may_show_offset(self) -> bool:
        return self.is_lifted and self._leaves[0] < _STEP + _BRIGHTEST_DARK_GROUND

    def _is_black_plus_offset(self, band: str) -> bool:
        """Whether a tenth of the band lies within a hair of 0.1. Cloud is never so even."""
        least, tenth, _ = self._lows[band]
        is_even = 0.95 * _STEP <= least < 1.12 * _STEP and tenth - least < 0.004
        is_ground = band == "cirrus" or self._is_like_water
        return is_even and is_ground and np.unique(self.light[band]).size > 3

    @property
    def _is_like_water(self) -> bool:
        """Ice cloud is dark in the shortwave infrared too, but is bright to the eye."""
        visible = self._lows[self._visible][0] if self._visible else 1
        return bool(visible < 2.5 * _STEP and self._lows.get("nir", (0,))[0] < 2 * _STEP)

    @property
    def cirrus_shows_offset(self) -> bool:
        return "cirrus" in self.light and self._is_black_plus_offset("cirrus")

    @cached_property
    def shows_offset(self) -> bool:
        """Whether real leaves or water lie just where the offset would put them."""
        if self.is_dark:
            return False
        if "nir" in self.light and self._scl is not None:
            water = self.light["nir"][(self._scl == _WATER) & np.isfinite(self.light["nir"])]
            if np.unique(water).size >= ENOUGH and water.min() < _STEP + _BRIGHTEST_DARK_GROUND:
                return True
        black = any(map(self._is_black_plus_offset, self.light.keys() & _BLACK_BANDS))
        return black or (self.may_show_offset and self._leaves[1])

    @property
    def is_just_above(self) -> bool:
        """Whether its darkest ground, which nothing names, lies a little over 0.1."""
        if self._scl is not None or not _STEP <= self.floor < 1.45 * _STEP:
            return False
        band = min(self._lows, key=lambda each: self._lows[each][0])
        if {"blue", "red"} <= self.light.keys():
            blue, red = (np.nanmedian(self.light[each]) - _STEP for each in ("blue", "red"))
            if blue < 0.2 * red:  # sand would be left with next to no blue
                return False
        is_even = self._lows[band][2] - self.floor < 0.03  # a cloud's edge is not
        return bool(is_even and np.unique(self.light[band]).size >= _VARIED)

    def compare(self, dark: Sequence["_Levels"]) -> None:
        """Hold it against the three nearest of these that were sampled at the same points."""
        if not {"red", "nir"} <= self.light.keys() or not DARK <= self.floor < 2 * _STEP:
            return
        alike = [
            each
            for each in dark
            if each.audit.points == self.audit.points and {"red", "nir"} <= each.light.keys()
        ]
        alike.sort(key=self.time_to)
        clear = (each for each in alike if np.nanmedian(each.light["red"]) < 1.5 * _STEP)
        found = [own for _, each in zip(range(3), clear, strict=False) if (own := self._lift(each))]
        self.is_copy = any(
            miss <= _MOST_MISS and scatter <= _MOST_SCATTER and contrast >= _LEAST_CONTRAST
            for miss, scatter, contrast in found
        )
        self.is_hazy = bool(found) and max(each[2] for each in found) < _HAZY_CONTRAST

    def _lift(self, other: "_Levels") -> tuple[float, float, float] | None:
        """On the other's dark ground: the difference's miss of 0.1, its scatter, and the slope."""
        lifts = {b: self.light[b] - other.light[b] for b in self.light.keys() & other.light.keys()}
        with np.errstate(invalid="ignore"):
            shared = (other.light["red"] < _STEP) & (lifts["red"] < 1.5 * _STEP)
        shared &= np.isfinite(sum(lifts.values()))
        if shared.sum() < max(ENOUGH, 0.15 * np.isfinite(self.light["red"]).sum()):
            return None
        middles = {band: np.median(each[shared]) for band, each in lifts.items()}
        # The infrared changes three times as much as the visible bands from one pass to the next.
        miss = max(abs(own - _STEP) / (3 if b in _BLACK_BANDS else 1) for b, own in middles.items())
        scatter = np.median(np.abs(lifts["red"][shared] - middles["red"]))
        spreads = np.cov(other.light["nir"][shared], self.light["nir"][shared])
        return miss, scatter, spreads[0, 1] / max(spreads[0, 0], 1e-8)

    def time_to(self, other: "_Levels") -> float:
        return abs(self.audit.scene.time - other.audit.scene.time).total_seconds()


def _could_hold_offset(audit: Audit) -> bool:
    own = all(audit.assets[band].scale in (1, 1 / SCALE) for band in audit.bands)
    return own and audit.sensor in (sentinel2.L1C, sentinel2.L2A, GENERIC)


def _claims_none(audit: Audit) -> bool:
    """Whether the scene claims that there is no offset to remove, and could be wrong."""
    return _could_hold_offset(audit) and not any(audit.assets[band].offset for band in audit.bands)


def is_doubtful(audit: Audit) -> bool:
    """Whether more of the scene should be looked at."""
    levels = _Levels(audit)
    if audit.scene.offset_in_doubt:
        return not levels.is_dark
    return _claims_none(audit) and (levels.may_show_offset or levels.shows_offset)


def _set_offset(audit: Audit, offset: float, note: str, reason: str = "its pixels") -> None:
    audit.change([band for band in audit.bands if band not in INDICES], reason, offset=offset)
    audit.notes.append(note)


def _decide(levels: _Levels, stated: Stated) -> None:
    """For an item whose metadata cannot tell."""
    doubt, audit = "cannot tell whether the offset of 1000 was removed", levels.audit
    if (given := stated.offset_for(1 / SCALE)) is not None and not levels.is_black:
        _set_offset(audit, given, f"Its offset was set to {given:g} by --offset.", BY_FLAGS)
    elif levels.is_dark:
        _set_offset(audit, 0, f"Its metadata {doubt}; its dark pixels show that it was.")
    elif levels.is_lifted or levels.shows_offset:
        seen = "vegetation" if levels.is_lifted else "water"
        _set_offset(audit, -_STEP, f"Its metadata {doubt}; its {seen} shows that it was not.")
    else:
        audit.fault = (
            f"its metadata {doubt}, and its pixels are too bright to show. Give --offset 0 or "
            f"{_REMOVE}"
        )


def _holding(
    group: Sequence[_Levels], without: Sequence[_Levels], having: Sequence[_Levels]
) -> list[_Levels]:
    """Those with the offset. One that shows nothing, as under cloud, goes with the nearest."""
    plain = [*having, *without]
    if len(having) == 1:  # it may be the only one, so it says nothing of those on the way to others
        (lone,) = having
        group = [
            each
            for each in group
            if not any(max(each.time_to(o), each.time_to(lone)) < lone.time_to(o) for o in without)
        ]
    return [
        each
        for each in group
        if min(plain, key=lambda o: (o is not each, each.time_to(o))) in having
    ]


def spare_dark_scenes(audits: Sequence[Audit]) -> None:
    """Keep ``--offset -1000``, or a cube's baseline, from the scenes that plainly have none."""
    told = defaultdict(list)
    for audit in filter(_could_hold_offset, audits):
        band = next(iter(audit.sampled or audit.bands), "")
        if band and audit.assets[band].plain and np.isclose(audit.assets[band].offset, -_STEP):
            told[audit.offset_from].append(_Levels(audit))
    for source in (BY_FLAGS, BY_BASELINE):
        group = told[source]
        if not (black := [each for each in group if each.is_black]):
            continue
        for each in group:
            each.compare(black)
        having = [e for e in group if e.is_copy or (e.shows_offset and not e.is_hazy)]
        if source == BY_FLAGS and not having:
            black[0].audit.stop(
                "--offset removes 1000, but a tenth of its pixels hold less than 700, and no scene "
                "looks as if it had the offset. Leave --offset out"
            )
            continue
        holding = _holding(group, black, having)
        for each in (each for each in group if each not in holding):
            said = f"It is too dark to hold the offset of 1000, so {source} did not apply to it."
            _set_offset(each.audit, 0, said)


def _has_late_baseline(audit: Audit) -> bool:
    return bool(re.search(r"_N0[4-9]\d\d_|^0[4-9]\.", audit.scene.processing))


def settle_offsets(audits: Sequence[Audit], stated: Stated) -> None:
    """Remove the offset from the scenes that plainly hold it, and stop where that is in doubt."""
    groups, dark = defaultdict(list), defaultdict(list)
    for audit in sorted((each for each in audits if not each.fault), key=lambda c: c.scene.time):
        if audit.scene.offset_in_doubt:
            _decide(_Levels(audit), stated)
        elif _claims_none(audit) and (stated.offset is None or not audit.scene.plain):
            named = _has_late_baseline(audit)
            late = named or audit.scene.time.date() >= sentinel2.FIRST_OFFSET_DAY
            groups[audit.scene.sensor, audit.scene.plain, late, named].append(own := _Levels(audit))
            if own.is_dark:
                dark[audit.scene.sensor].append(own)
    for (sensor, plain, late, named), group in groups.items():
        for each in group:
            each.compare(dark[sensor])
        # A catalogue that gives an early baseline for an early day is not overruled.
        holding = _proven(group, late and plain) if late or plain else []
        if stated.offset is not None:
            for each in (each for each in group if each in holding or each.is_lifted):
                _decide(each, stated)
        elif holding and sensor != GENERIC.name:
            for each in holding:
                _set_offset(
                    each.audit,
                    -_STEP,
                    "It still holds Sentinel-2's offset of 1000, as the darkest ground in it or in "
                    "the scenes round it shows. The offset was removed. To keep it, give "
                    "--offset 0.",
                )
        elif plain and (suspects := holding or _suspects(group, late, named)):
            for each in suspects:
                each.audit.stop(
                    "none of its ground is darker than 0.1, as when Sentinel-2's offset of 1000 "
                    f"has not been removed. Haze can do the same. Give {_REMOVE} to remove it from "
                    "the scenes that can hold it, which is likely right, or --offset 0"
                )


def _showing(group: Sequence[_Levels]) -> tuple[list[_Levels], int]:
    """Those that look lifted, and the most of them that follow with no dark scene between."""
    telling = [each for each in group if each.is_dark or each.shows_offset or each.is_copy]
    runs = (list(run) for is_dark, run in groupby(telling, lambda e: e.is_dark) if not is_dark)
    return [each for each in telling if not each.is_dark], max(map(len, runs), default=0)


def _proven(group: Sequence[_Levels], is_likely: bool) -> list[_Levels]:
    """Of scenes of one origin and era, oldest first, those that plainly hold the offset."""
    dark, (showing, in_a_row) = [each for each in group if each.is_dark], _showing(group)
    clear = [each for each in showing if each.is_copy or not each.is_hazy]
    if not dark:
        by_cirrus = any(each.cirrus_shows_offset for each in group)
        is_plain = by_cirrus or len(showing) >= (2 if is_likely else 3)
        return list(group) if is_plain or any(each.is_copy for each in group) else []
    # In real series about one pass in fifty is hazy in just this way.
    many = len(clear) >= 3 and (in_a_row >= 3 or 3 * len(clear) >= len(dark))
    if many or any(each.is_copy or each.cirrus_shows_offset for each in showing):
        return _holding(group, dark, clear)
    return []


def _suspects(group: Sequence[_Levels], late: bool, named: bool) -> list[_Levels]:
    """Those that may well hold the offset, in plain files that say nothing of it."""
    showing, in_a_row = _showing(group)
    clear = [each for each in showing if not each.is_hazy]
    if in_a_row >= 2 and len(clear) >= 2:
        return clear
    if not late or any(each.is_dark for each in group):
        return []
    return clear or [e for e in group if e.is_just_above or (named and e.floor >= _STEP)]
