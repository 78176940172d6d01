"""What the codes of a quality layer mean, and whether they are still whole."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from cloudfree.checks.case import ENOUGH, VISIBLE, Case, Stated, decimal
from cloudfree.rasters.values import whole_codes
from cloudfree.sensors import Quality, landsat
from cloudfree.sensors.classes import CLEAR, CLOUD, CLOUDY, NO_CLASS, SHADOW, SNOW, WATER
from cloudfree.sensors.codings import CODINGS
from cloudfree.sensors.units import NO_QUALITY, SCALE
from cloudfree.sources.producers import producer_of

#: Earth Engine's examples scale every band, codes and all, in one of these ways.
_SCALINGS = ((1 / SCALE, 0.0), (landsat.L2.scale, landsat.L2.offset))
#: A coding fits if it has this share of the sampled codes.
_FITS = 0.9
#: Codes that mark gaps, in one coding or another, or that exports put there.
_GAPS = (0, 1, 255, NO_QUALITY)
#: By class, the visible reflectance that its pixels can have.
_BRIGHTNESS = {
    CLEAR: (-1, 0.5),
    WATER: (-1, 0.25),
    SHADOW: (-1, 0.3),
    SNOW: (0.15, 9),
    CLOUD: (0.03, 9),
}
#: Counted against a coding for each pixel of such a class, since most of most scenes is neither.
_RARER = {WATER: 0.3, SNOW: 0.3}
#: By this share of the pixels, one coding must explain them better than the next.
_MARGIN = 0.1


def codes_of(case: Case, layer: str) -> np.ndarray:
    """uint16 (points,): the sampled codes."""
    return whole_codes(case.sample[layer], case.assets[layer].scale, case.assets[layer].offset)


def classes_of(case: Case, quality: Quality) -> np.ndarray:
    """uint8 (points,): the sampled classes, by the present coding."""
    coding = CODINGS.get(case.assets[quality.name].coding, quality)
    return coding.classes[codes_of(case, quality.name)]


def _fits(coding: Quality, codes: np.ndarray) -> bool:
    telling = codes[~np.isin(codes, _GAPS)]
    return not telling.size or coding.possible[telling].mean() >= _FITS


def is_doubtful(case: Case, quality: Quality) -> bool:
    """Whether the codes are not plainly the layer's own."""
    stored = case.sample[quality.name]
    if (stored[np.isfinite(stored)] % 1).any():
        return True
    return not _fits(quality, codes_of(case, quality.name))


def _restore(case: Case, layer: str) -> None:
    """Undo a scaling that was meant for the bands, and notice codes that were blended."""
    stored = case.sample[layer][np.isfinite(case.sample[layer])]
    fractions = stored[stored % 1 != 0]
    for scale, offset in _SCALINGS:
        undone: dict[str, Any] = {"scale": 1 / scale, "offset": -offset / scale}
        if (
            fractions.size
            and np.mean(whole_codes(fractions, **undone) != NO_QUALITY) >= _FITS
            and np.abs(stored).max() < 7
        ):
            case.change([layer], **undone)
            case.notes.append(
                f"Its {layer} was scaled like a band, by {decimal(scale)}. The codes were restored."
            )
            return
    if fractions.size:
        # That changes only the key, which must not be that of codes which were cut to whole ones.
        case.change([layer], bounded=True)
        case.notes.append(
            f"Its {layer} has values between codes, as bilinear resampling leaves them. Those "
            "pixels are left out. Resample quality layers by nearest neighbour."
        )
    elif case.dtypes[layer].kind == "f" and not stored.any():
        case.change(
            [layer], scale=float(SCALE)
        )  # 0 is a code either way, and so is what was not sampled


def _choices(case: Case, quality: Quality, stated: Stated) -> list[str]:
    """The codings that the layer may have, the likeliest first."""
    asset, codes = case.assets[quality.name], codes_of(case, quality.name)
    producer = producer_of(asset)
    if stated.codes and len(quality.codings) > 1:
        return [stated.codes]
    if producer and producer.coding in quality.codings:
        return [producer.coding]
    names = [name for name in quality.codings if _fits(CODINGS[name], codes)]
    small = codes[~np.isin(codes, _GAPS[2:])].max(initial=0) <= 5
    is_nasas = (
        "HLS." in f"{case.scene.id} {asset.name}".upper() and not np.isin(codes, (1, 3, 5)).any()
    )
    # Bits that allow any byte, or any code at all, are believed only where the layer is theirs.
    names = [
        name
        for name in names
        if name not in ("hls", "force")
        or name == quality.codings[0]
        or "fmask" in asset.name.lower()
    ]
    own = quality.codings[0]
    if own in names and (not small or is_nasas or not asset.plain):
        return [own]
    if not names and quality is landsat.QA_PIXEL and _is_flags_alone(codes):
        return [own]
    return names if small or len(names) < 2 else names[:1]


def _is_flags_alone(codes: np.ndarray) -> bool:
    """Whether these are Collection 2's low byte, where "clear" is set just if no cloud is."""
    own = codes[~np.isin(codes, _GAPS)]
    return bool(own.max(initial=0) < 256 and np.mean((own & 64 > 0) != (own & 0b1010 > 0)) >= _FITS)


def _misfit(cases: Sequence[Case], layer: str, coding: Quality) -> tuple[float, np.ndarray]:
    """The share of observed pixels that cannot be of their class, and which of them it rejects."""
    wrong, rejected = [np.zeros(0)], [np.zeros(0, bool)]
    for case in cases:
        if band := case.first_of(VISIBLE) or case.first_of(case.bands):
            seen = case.observed(band) & np.isfinite(case.sample[layer])
            classes, light = (
                coding.classes[codes_of(case, layer)][seen],
                case.reflectance(band)[seen],
            )
            own = (classes == NO_CLASS).astype(float)
            for kind, (least, most) in _BRIGHTNESS.items():
                impossible = ((light < least) | (light > most)) & (band in VISIBLE)
                own[classes == kind] = np.maximum(impossible, _RARER.get(kind, 0))[classes == kind]
            wrong.append(own)
            rejected.append(np.isin(classes, [*CLOUDY, NO_CLASS]))
    every = np.concatenate(wrong)
    return float(every.mean()) if every.size else 0, np.concatenate(rejected)


def _by_pixels(cases: Sequence[Case], layer: str, names: Sequence[str]) -> str | None:
    """The coding that agrees best with the bands. None if one as good would mask otherwise."""
    scores = {name: _misfit(cases, layer, CODINGS[name]) for name in names}
    best = min(names, key=lambda name: scores[name][0])
    misfit, rejected = scores[best]
    for other, (its_misfit, its_rejected) in scores.items():
        differing = float(np.mean(rejected != its_rejected)) if rejected.size else 0
        if other != best and differing and its_misfit - misfit < _MARGIN * differing:
            return None
    return best


def _adopt(case: Case, quality: Quality, name: str, told: bool) -> None:
    if name != quality.codings[0]:
        case.change([quality.name], coding=name)
        if not told:
            case.notes.append(
                f"Its {quality.name} has the codes of {name}, not of {quality.codings[0]}, "
                "and is read so."
            )


def _refuse(case: Case, layer: str, choices: Sequence[str]) -> None:
    codes = codes_of(case, layer)
    values, counts = np.unique(codes[codes != NO_QUALITY], return_counts=True)
    usual = ", ".join(map(str, sorted(values[np.argsort(-counts)][:5])))
    remedy = f"Give --qa-codes {' or '.join(choices)}" if choices else "Check that band"
    case.stop(
        f"the codes in its {layer} layer ({usual}) are not plainly those of any known product. "
        f"{remedy}, or name the bands with --band-order and - for this one"
    )


def settle_codes(cases: Sequence[Case], stated: Stated) -> None:
    """Scenes whose own codes leave a choice are judged together, by their bands."""
    undecided = defaultdict(list)
    for case in cases:
        for quality in case.qualities:
            _restore(case, quality.name)
            if len(quality.codings) < 2:
                codes = codes_of(case, quality.name)
                telling = codes[~np.isin(codes, _GAPS)]
                if telling.size >= ENOUGH and quality.possible[telling].mean() < 0.5:
                    _refuse(case, quality.name, ())
            elif len(names := _choices(case, quality, stated)) == 1:
                producer = producer_of(case.assets[quality.name])
                _adopt(case, quality, names[0], bool(stated.codes or producer))
            elif names:
                undecided[quality, case.dtypes[quality.name]].append((case, names))
            else:
                _refuse(case, quality.name, quality.codings)
    for (quality, _), group in undecided.items():
        _settle_together(quality, group, cases)


def _settle_together(
    quality: Quality, group: Sequence[tuple[Case, list[str]]], cases: Sequence[Case]
) -> None:
    own = [case for case, _ in group]
    shared = [name for name in quality.codings if all(name in names for _, names in group)]
    decided = {
        case.assets[quality.name].coding or quality.codings[0]
        for case in cases
        if quality in case.qualities and not case.fault and all(case is not each for each in own)
    }
    known = [name for name in shared if name in decided]
    name = known[0] if len(known) == 1 else shared and _by_pixels(own, quality.name, shared)
    for case, names in group:
        if name:
            _adopt(case, quality, name, told=False)
        else:
            _refuse(case, quality.name, names)
