"""A scale and offset held against what reflectance can be."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.sensors import GENERIC, landsat
from cloudfree.sensors.classes import CLOUDY
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import SCALE
from cloudfree.sources.checks.audit import ENOUGH, VISIBLE, Audit, Stated, flags_for, formula
from cloudfree.sources.checks.claims import BY_FLAGS, without_mtl
from cloudfree.sources.checks.codes import classes_of

Scaling = tuple[float, float]

_DN, _COLLECTION_2 = (1 / SCALE, 0.0), (landsat.L2.scale, landsat.L2.offset)
#: Scalings that tools use, which are suggested and never assumed: 16 bits for 0 to 1, and others.
_SUGGESTED = (
    _COLLECTION_2,
    (1 / 65535, 0.0),
    (1e-5, 0.0),
    _DN,
    (1e-3, 0.0),
    (1 / 255, 0.0),
    (0.01, 0.0),
)
#: A quarter of a band is never below the first, even over water. Its median is never above the
#: second, even in cloud under a low sun. Landsat's correction overshoots further than others.
_TOO_DARK, _TOO_BRIGHT, _LANDSAT_TOO_DARK = -0.03, 2.0, -0.06
#: What the median of a band is under, for a scaling to be put in another's place.
_USUAL_BRIGHTEST = 1.3
#: Some ground in some scene is darker than this. Landsat's DN, read as DN of 0.0001, never is.
_NEVER_DARK = 0.48
#: Leaves are brighter than this in the infrared, even under a low sun.
_BLACK_LEAVES = 0.06
#: A data type must reach this reflectance.
_LEAST_RANGE = 0.1
_CODINGS_OF_DN = ("landsat-c1", "cfmask", "python-fmask", "force")


def _judged(audit: Audit, band: str) -> list[str]:
    """The sampled bands that are stored like this one. Landsat's blue is often over-corrected."""
    bands = [name for name in audit.like(band) if name in audit.sampled]
    sound = [name for name in bands if name not in ("blue", "coastal")]
    return sound if sound and audit.sensor is landsat.L2 else bands


def _levels(audit: Audit, band: str, scaling: Scaling) -> tuple[float, float]:
    """Over those bands: the lowest of their first quartiles, and the highest of their medians."""
    stored = np.array(
        [np.percentile(audit.stored(name), (25, 50)) for name in _judged(audit, band)]
    )
    levels = stored * scaling[0] + scaling[1]
    return levels[:, 0].min(), levels[:, 1].max()


def _claimed(audit: Audit, band: str) -> Scaling:
    return audit.assets[band].scale, audit.assets[band].offset


def _is_out_of_scale(audit: Audit, band: str) -> bool:
    """Whether the band is too bright, or has only 8 bits where its scale needs more."""
    scaling = _claimed(audit, band)
    narrow = audit.dtypes[band].itemsize == 1 and 255 * scaling[0] < _LEAST_RANGE
    return narrow or _levels(audit, band, scaling)[1] > _TOO_BRIGHT


def is_impossible(audit: Audit, band: str) -> bool:
    """Whether the band cannot be reflectance by its present scale and offset."""
    dark, middle = _levels(audit, band, _claimed(audit, band))
    too_dark = _LANDSAT_TOO_DARK if audit.sensor is landsat.L2 else _TOO_DARK
    # With no offset to blame, dark values are the product's own.
    negative = dark < too_dark and (audit.assets[band].offset < 0 or middle < -0.02)
    return negative or _is_out_of_scale(audit, band)


def _is_usual(audit: Audit, band: str, scaling: Scaling) -> bool:
    dark, middle = _levels(audit, band, scaling)
    return dark > _TOO_DARK and middle < _USUAL_BRIGHTEST


def _alternatives(audit: Audit, band: str) -> list[Scaling]:
    """The other ways in which this sensor's files are really stored."""
    scale, offset = _claimed(audit, band)
    known = [(scale, 0.0)] if offset < 0 and scale in (1, 1 / SCALE) else []
    known += (
        [_DN, _COLLECTION_2]
        if audit.sensor is landsat.L2
        else ([_DN] if audit.reason(band) in ("its tags", "the MTL") else [])
    )
    return [each for each in dict.fromkeys(known) if each != (scale, offset)]


def _bears_out(audit: Audit, band: str) -> bool:
    """Whether the scene has ground that is as dark as ground should be, by its present scaling."""
    visible = audit.first_of(VISIBLE) or band
    light = audit.reflectance(visible)
    for quality in audit.qualities[:1]:
        light = light[~np.isin(classes_of(audit, quality), list(CLOUDY))]
    light = light[np.isfinite(light)]
    if light.size < 0.1 * audit.sample[visible].size or not -0.02 < np.percentile(light, 5) < 0.045:
        return False
    if audit.assets[band].scale in (1, 1 / SCALE) or audit.qualities:
        return True
    # Cloud in DN of 0.0001 reads as dark ground in Collection 2's scale, but is not green.
    return "nir" in audit.sampled and bool(np.nanmedian(audit.reflectance("nir")) > 0.12)


def _switch(audit: Audit, band: str, scaling: Scaling, why: str) -> None:
    before, source = _claimed(audit, band), audit.reason(band)
    audit.notes.append(
        f"By {source}, reflectance is {formula(*before)}, but {why}. It is read as "
        f"{formula(*scaling)}."
    )
    audit.change(audit.like(band), "its pixels", scale=scaling[0], offset=scaling[1])


def _kinds(audits: Sequence[Audit]) -> Iterator[list[tuple[Audit, str]]]:
    """The scenes that claim the same, each with one of the bands that they claim it of."""
    groups = defaultdict(list)
    for audit in audits:
        sampled = audit.sampled
        bands = {
            audit.kind(band): band
            for band in sorted(audit.bands, key=sampled.__contains__)
            if band not in INDICES
        }
        for kind, band in bands.items() if not audit.fault else ():
            groups[kind, audit.assets[band].plain].append((audit, band))
    yield from groups.values()


def follow_codes(audit: Audit) -> None:
    """Landsat whose quality layer is not Collection 2's has not that collection's scale either."""
    coding = audit.assets["qa_pixel"].coding if "qa_pixel" in audit.assets else ""
    for band in audit.bands:
        if (
            coding in _CODINGS_OF_DN
            and audit.is_assumed(band)
            and _claimed(audit, band) == _COLLECTION_2
            and audit.dtypes[band].kind != "u"
        ):
            audit.change(
                [band], f"the convention that goes with {coding} codes", scale=_DN[0], offset=0.0
            )


def settle_scales(audits: Sequence[Audit], stated: Stated) -> None:
    """Replace a scaling that cannot be right by the one that can, or ask for the flags."""
    for group in _kinds(audits):
        seen = [(audit, band) for audit, band in group if band in audit.sampled]
        wrong = [(audit, band) for audit, band in seen if is_impossible(audit, band)]
        if wrong:
            _correct(group, wrong, stated)
        elif seen and stated.scale not in (1, 1 / SCALE):  # these settle a doubt about dark lakes
            _look_at_range(seen, is_given=stated.scale is not None)


def _correct(
    group: Sequence[tuple[Audit, str]], wrong: Sequence[tuple[Audit, str]], stated: Stated
) -> None:
    chosen = []
    for audit, band in wrong:
        scale, offset = _claimed(audit, band)
        given = stated.scale is not None or stated.offset is not None
        alternatives = [each for each in _alternatives(audit, band) if _is_usual(audit, band, each)]
        alternatives *= audit.dtypes[band].itemsize > 1
        if given and not audit.assets[band].plain:
            scale = stated.scale or scale
            own = stated.offset_for(scale)
            audit.change(
                audit.like(band),
                BY_FLAGS,
                scale=scale,
                offset=offset * (not stated.scale) if own is None else own,
            )
            if is_impossible(audit, band):
                _ask(audit, band, "its pixels cannot be reflectance that way")
        elif alternatives and not given:
            chosen.append(alternatives[0])
            _switch(audit, band, alternatives[0], "its pixels cannot be reflectance that way")
        else:
            _ask(audit, band, "its pixels cannot be reflectance that way")
            audit.needs_flag = given or 2 * len(wrong) >= len(group)
    # One odd scene among many proves nothing of the others.
    if len(set(chosen)) != 1 or (len(chosen) == 1 and len(group) > 4):
        return
    for audit, band in group:
        judged = band in audit.sampled
        follows = not judged or (_is_usual(audit, band, chosen[0]) and not _bears_out(audit, band))
        if follows and all(audit is not each for each, _ in wrong):
            _switch(
                audit,
                band,
                chosen[0],
                "the pixels of other scenes like it cannot be reflectance that way",
            )


def _furthest_out(audit: Audit, band: str) -> str:
    """Of the bands that are judged with this one, the least like reflectance, if any is not."""
    middles = {name: np.nanmedian(audit.reflectance(name)) for name in _judged(audit, band)}
    odd = (name for name in (band, *middles) if not 0 < middles.get(name, 1) < _TOO_BRIGHT)
    return next(odd, band)


def _ask(audit: Audit, band: str, why: str) -> None:
    suggested = _SUGGESTED[-2:] if audit.dtypes[band].itemsize == 1 else _SUGGESTED
    fitting = (
        each for each in suggested if each != _claimed(audit, band) and _is_usual(audit, band, each)
    )
    # Collection 2's DN are never small, so it is the likeliest wherever it fits.
    likely = next((each for each in fitting if _levels(audit, band, each)[1] > 0.1), None)
    remedy = (
        f"its scale, which is likely {flags_for(*likely)}" if likely else "--scale and --offset"
    )
    source, worst = audit.reason(band), _furthest_out(audit, band)
    near = np.nanmedian(audit.reflectance(worst))
    audit.stop(
        f"by {source}, reflectance is {formula(*_claimed(audit, band))}, but {why}: its {worst} "
        f"would be near {near:.3g}. Give {remedy}"
    )


def _look_at_range(seen: Sequence[tuple[Audit, str]], is_given: bool) -> None:
    """Catch a scale that is possible in each scene, but under which none has ordinary ground."""
    audit, band = seen[0]
    if not is_given and audit.is_assumed(band) and _claimed(audit, band) == _COLLECTION_2:
        _look_for_level_1([each for each, _ in seen])
    if not is_given and (not audit.is_assumed(band) or _claimed(audit, band) != _DN):
        return
    pairs = [
        (each.reflectance("red"), each.reflectance("nir"))
        for each, _ in seen
        if {"red", "nir"} <= set(each.sampled)
    ]
    if not pairs:
        return
    red, nir = (np.concatenate(each) for each in zip(*pairs, strict=True))
    red, nir = red[np.isfinite(red + nir)], nir[np.isfinite(red + nir)]
    # Cloud and snow are as bright in the red as in the infrared, and water is darker there.
    if np.unique(red).size < 50 or not np.mean(nir > 1.3 * red) > 0.1:
        return
    is_never_dark = not is_given and np.percentile(red, 1) > _NEVER_DARK
    for each, own in seen:
        if is_never_dark and each.sensor is landsat.TOA:
            each.stop(without_mtl(each.assets[own].name, each.scene.platform))
        elif is_never_dark and each.sensor in (GENERIC, landsat.HLS):
            _ask(each, own, "no ground in any scene is dark that way")
        elif _has_black_leaves(red, nir):
            _ask(each, own, "even the vegetation of every scene is black that way")


def _look_for_level_1(audits: Sequence[Audit]) -> None:
    """Landsat 8's Level 1 can pass for Level 2, but the air makes its leaves bluer than green."""
    bluer, names = [], ("blue", "green", "red", "nir")
    for audit in audits:
        if re.search("_L2S[PR]_|SR_B", audit.assets[audit.bands[0]].name):
            return
        if set(names) <= set(audit.sampled):
            blue, green, red, nir = map(audit.reflectance, names)
            # Thin cloud is blue too, and is left out by the red.
            leaves = (nir - red > 0.15) & (red < 0.04)
            bluer += [(blue > green)[leaves].mean() > 0.9] if leaves.sum() >= ENOUGH else []
    for audit in audits if bluer and all(bluer) else ():
        audit.stop(
            "its vegetation is bluer than it is green, so it looks like Landsat Level 1. Give the "
            "files USGS's names and keep their MTL beside them. If it is Level 2 after all, give "
            + flags_for(*_COLLECTION_2)
        )


def _has_black_leaves(red: np.ndarray, nir: np.ndarray) -> bool:
    """Whether much of the ground has the colour of leaves, at a tenth of their brightness."""
    leafy, (least, most) = (nir > 4 * red) & (red > 0), np.percentile(nir, (1, 99))
    return (
        leafy.mean() > 0.3 and np.median(nir[leafy]) < _BLACK_LEAVES and least > 0 and most < 0.15
    )
