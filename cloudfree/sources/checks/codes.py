"""What the codes of a quality layer mean, and whether they are still whole."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cloudfree.rasters.values import whole_codes
from cloudfree.sensors import Quality, landsat, sentinel2
from cloudfree.sensors.classes import (
    CLEAR,
    CLOUD,
    CLOUDY,
    NO_CLASS,
    SHADOW,
    SNOW,
    THIN_CLOUD,
    WATER,
)
from cloudfree.sensors.codings import CODINGS
from cloudfree.sensors.units import NO_QUALITY, SCALE
from cloudfree.sources.checks.audit import ENOUGH, VISIBLE, Audit, Stated, decimal
from cloudfree.sources.producers import producer_of

#: Earth Engine's examples scale every band, codes and all, in one of these ways.
_SCALINGS = ((1 / SCALE, 0.0), (landsat.L2.scale, landsat.L2.offset))
#: A coding fits if it has this share of the sampled codes.
_FITS = 0.9
#: Codes that mark gaps, in one coding or another, or that exports put there.
_GAPS = (0, 1, 255, NO_QUALITY)
#: The highest code of a layer of classes. A layer of bits has higher ones, unless it is all clear.
_MOST_CLASS = 5
#: This coding has every code, so that codes are no evidence for it.
_ANY_CODE = "force"
#: By class, the visible reflectance that its pixels can have.
_BRIGHTNESS = {
    CLEAR: (-0.05, 0.5),
    WATER: (-1, 0.25),
    SHADOW: (-1, 0.3),
    SNOW: (0.15, 9),
    CLOUD: (0.03, 9),
    THIN_CLOUD: (0.03, 9),
}
#: Few kinds of ground but snow are this bright in the visible bands.
_BRIGHT = 0.3
#: Counted against a coding for each pixel of such a class, since most of most scenes is neither.
_RARER = {WATER: 0.3, SNOW: 0.3}
#: By this share of the pixels, one coding must explain them better than the next.
_MARGIN = 0.1


def codes_of(audit: Audit, layer: str) -> np.ndarray:
    """uint16 (points,): the sampled codes."""
    return whole_codes(audit.sample[layer], audit.assets[layer].scale, audit.assets[layer].offset)


def classes_of(audit: Audit, quality: Quality) -> np.ndarray:
    """uint8 (points,): the sampled classes, by the present coding."""
    coding = CODINGS.get(audit.assets[quality.name].coding, quality)
    return coding.classes[codes_of(audit, quality.name)]


def _fits(coding: Quality, codes: np.ndarray) -> bool:
    telling = codes[~np.isin(codes, _GAPS)]
    return not telling.size or coding.possible[telling].mean() >= _FITS


def is_doubtful(audit: Audit, quality: Quality) -> bool:
    """Whether the codes are not plainly the layer's own."""
    stored = audit.sample[quality.name]
    if (stored[np.isfinite(stored)] % 1).any():
        return True
    codes = codes_of(audit, quality.name)
    # Classes in place of bits can all look like gaps, or like HLS's bits.
    classes = len(quality.codings) > 1 and np.isin(codes, (3, 5)).any()
    return bool(classes) or not _fits(quality, codes)


def _restore(audit: Audit, quality: Quality) -> None:
    """Undo a scaling that was meant for the bands, and notice codes that were blended."""
    layer = quality.name
    stored = audit.sample[layer][np.isfinite(audit.sample[layer])]
    if not (fractions := stored[stored % 1 != 0]).size:
        if audit.dtypes[layer].kind == "f" and not stored.any():
            audit.change([layer], scale=float(SCALE))  # 0 is a code either way, but the next is not
        return
    codings = [quality, *(CODINGS[name] for name in quality.codings if name != _ANY_CODE)]
    for scale, offset in _SCALINGS:
        restored = whole_codes(fractions, 1 / scale, -offset / scale)
        if any((each.possible[restored] | (restored == 1)).mean() >= _FITS for each in codings):
            audit.change([layer], scale=1 / scale, offset=-offset / scale)
            audit.note(
                layer,
                f"Its {layer} was scaled like a band, by {decimal(scale)}. "
                "The codes were restored.",
            )
            return
    blended = whole_codes(stored) == NO_QUALITY
    if not blended[stored % 1 != 0].any():
        return  # packing leaves each code a hair off
    if blended.mean() > 0.5 and layer in audit.trusted:
        audit.stop(
            f"most of its {layer} layer lies between codes, so it cannot mask. Export it again "
            "with nearest-neighbour resampling and no scaling, or give --mask auto"
        )
    # That changes only the key, which must not be that of codes which were cut to whole ones.
    audit.change([layer], bounded=True)
    audit.note(
        layer,
        f"Its {layer} has values between codes, as bilinear resampling leaves them. Those "
        "pixels are left out. Resample quality layers by nearest neighbour.",
    )


def _fitting(audits: Sequence[Audit], quality: Quality) -> list[str]:
    """The codings that all these scenes may have. A single one where the codes alone tell."""
    each = [codes_of(audit, quality.name) for audit in audits]
    codes, own = np.concatenate(each), quality.codings[0]
    names = [name for name in quality.codings if name != _ANY_CODE]
    names = [name for name in names if all(_fits(CODINGS[name], one) for one in each)]
    codes = codes[~np.isin(codes, _GAPS[2:])]
    if codes.max(initial=0) <= _MOST_CLASS:
        # HLS keeps its bit 0 unused, so odd codes are classes.
        is_hls = own == "hls" and not (codes % 2).any()
        return [own] if is_hls or not codes.size else [name for name in names if name != "hls"]
    if strict := [name for name in names if CODINGS[name].always]:
        return strict[:1]
    return names


def _light(audits: Sequence[Audit], bands: Sequence[str]) -> list[np.ndarray]:
    """Those bands' reflectance. Scales are not settled yet, so an impossible one is set aside."""
    claimed = [audit.reflectance(band) for audit, band in zip(audits, bands, strict=True)]
    if np.nanpercentile(np.concatenate(claimed), 10) > _BRIGHTNESS[CLEAR][0]:
        return claimed
    return [audit.sample[band] / SCALE for audit, band in zip(audits, bands, strict=True)]


def _by_pixels(audits: Sequence[Audit], layer: str, names: Sequence[str]) -> str | None:
    """The coding that agrees best with the bands. None if one as good would mask otherwise."""
    seen = [
        (audit, band)
        for audit in audits
        if (band := audit.first_of(VISIBLE) or audit.first_of(audit.bands))
    ]
    if not seen:
        return names[0]
    kept = np.concatenate(
        [audit.observed(band) & np.isfinite(audit.sample[layer]) for audit, band in seen]
    )
    codes = np.concatenate([codes_of(audit, layer) for audit, _ in seen])[kept]
    light = np.concatenate(_light(*zip(*seen, strict=True)))[kept]
    misfits, rejected = {}, {}
    for name in names:
        classes = CODINGS[name].classes[codes]
        wrong = (classes == NO_CLASS).astype(float)
        for kind, (least, most) in _BRIGHTNESS.items():
            impossible = ((light < least) | (light > most)) & (seen[0][1] in VISIBLE)
            wrong[classes == kind] = np.maximum(impossible, _RARER.get(kind, 0))[classes == kind]
        misfits[name], rejected[name] = wrong.sum(), np.isin(classes, [*CLOUDY, NO_CLASS])
    best = min(names, key=misfits.__getitem__)
    differing = {name: (rejected[name] != rejected[best]).sum() for name in names}
    doubt = any(misfits[name] - misfits[best] < _MARGIN * differing[name] for name in names)
    return None if doubt else best


def _adopt(audit: Audit, quality: Quality, name: str, told: bool) -> None:
    if name != quality.codings[0]:
        audit.change([quality.name], coding=name)
        if not told:
            audit.note(
                quality.name,
                f"Its {quality.name} has the codes of {name}, not of {quality.codings[0]}, "
                "and is read so.",
            )


def _refuse(audit: Audit, layer: str, choices: Sequence[str]) -> None:
    if layer not in audit.read:
        audit.sample = {name: values for name, values in audit.sample.items() if name != layer}
        return
    codes = codes_of(audit, layer)
    values, counts = np.unique(codes[codes != NO_QUALITY], return_counts=True)
    usual = ", ".join(map(str, sorted(values[np.argsort(-counts)][:5])))
    remedy = f"Give --qa-codes {' or '.join(choices)}" if choices else "Check that band"
    audit.stop(
        f"the codes in its {layer} layer ({usual}) are not plainly those of any one product. "
        f"{remedy}, or name the bands with --band-order and - for this one"
    )


def _settle_together(audits: Sequence[Audit], quality: Quality) -> None:
    """One coding for all if one fits them all, since a scene may hold but a single code."""
    names = _fitting(audits, quality)
    if not names and len(audits) > 1:
        alike = defaultdict(list)
        for audit in audits:
            alike[tuple(_fitting([audit], quality))].append(audit)
        for group in alike.values() if len(alike) > 1 else ([audit] for audit in audits):
            _settle_together(group, quality)
        return
    name = names[0] if len(names) == 1 else names and _by_pixels(audits, quality.name, names)
    for audit in audits:
        if name:
            _adopt(audit, quality, name, told=False)
        else:
            _refuse(audit, quality.name, names or quality.codings)


def settle_codes(audits: Sequence[Audit], stated: Stated) -> None:
    """Decide each quality layer's coding: by the user, the file's producer, or its codes."""
    open_cases = defaultdict(list)
    for audit in audits:
        for quality in audit.qualities:
            _restore(audit, quality)
            producer = producer_of(audit.assets[quality.name])
            codes = codes_of(audit, quality.name)
            telling = codes[~np.isin(codes, _GAPS)]
            if audit.assets[quality.name].coding:
                continue
            if len(quality.codings) < 2:
                if telling.size >= ENOUGH and quality.possible[telling].mean() < 0.5:
                    _refuse(audit, quality.name, ())
            elif (
                stated.codes
                and telling.size >= ENOUGH
                and np.median(telling) > CODINGS[stated.codes].highest
            ):
                _refuse(audit, quality.name, _fitting([audit], quality))
            elif name := stated.codes or (producer and producer.coding):
                _adopt(audit, quality, name, told=True)
            elif audit.scene.plain or is_doubtful(audit, quality):
                open_cases[quality, audit.dtypes[quality.name], bool(producer)].append(audit)
    for (quality, _, _), group in open_cases.items():
        _settle_together(group, quality)


def check_against_bands(audits: Sequence[Audit]) -> None:
    """Stop where a mask would go by a layer that the pixels contradict. Scales must be settled."""
    sides = defaultdict(list)
    for audit in audits:
        for quality in (each for each in audit.qualities if each.name in audit.trusted):
            if band := audit.first_of(VISIBLE):
                sides[quality].append((audit, classes_of(audit, quality), audit.reflectance(band)))
    for quality, group in sides.items():
        classes, light = (np.concatenate([each[at] for each in group]) for at in (1, 2))
        clear, cloud = (light[(classes == kind) & np.isfinite(light)] for kind in (CLEAR, CLOUD))
        # Snow is bright and may be called clear, but then what is called cloud is bright too.
        is_varied = min(np.unique(clear).size, np.unique(cloud).size) >= ENOUGH
        if is_varied and np.median(clear) > _BRIGHT and np.percentile(cloud, 75) < _BRIGHT / 3:
            group[0][0].stop(
                f"its {quality.name} layer calls dark ground cloud, and what is bright clear, so "
                "it holds other codes than it is taken for. Check --qa-codes, or give --mask auto"
            )
        if quality is sentinel2.QA60:
            _check_empty_qa60(group)


def _check_empty_qa60(group: Sequence[tuple[Audit, np.ndarray, np.ndarray]]) -> None:
    first, last = sentinel2.EMPTY_QA60
    own = [e for e in group if e[0].scene.plain and first <= e[0].scene.time.date() <= last]
    if any(np.isin(classes, list(CLOUDY)).any() for _, classes, _ in own):
        return
    for audit, _, light in own:
        producer = producer_of(audit.assets["qa60"])
        if np.mean(light > _BRIGHT) > 0.02 or (producer and producer.title == "Earth Engine"):
            audit.stop(
                f"its QA60 is empty, as all of Earth Engine's are from {first} to {last}, and "
                "would let every cloud through. Give --mask auto"
            )
