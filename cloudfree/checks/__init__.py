"""Holding what scenes claim against a sample of their pixels, before any work is done.

Where the evidence is plain, a claim is corrected and the scene gets a note. Where it is not, the
job stops and names the flag that settles it.
"""

from collections.abc import Sequence

import numpy as np

from cloudfree.checks import claims, codes, fills, offsets, scales
from cloudfree.checks.case import Case, Stated, decimal, formula
from cloudfree.checks.looking import Reading, open_case
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.sources.producers import producer_of

__all__ = ["Case", "Reading", "Stated", "checked", "decisions", "open_case", "settle"]


def settle(cases: Sequence[Case], stated: Stated) -> None:
    """Decide every case. Scenes that claim the same are judged together."""
    sound = [case for case in cases if not case.fault]
    claims.settle_floats(sound, stated)
    sound = [case for case in sound if not case.fault]
    fills.settle_fills(sound)
    codes.settle_codes(sound, stated)
    for case in sound:
        scales.follow_codes(case)
    offsets.spare_dark_scenes(sound)
    scales.settle_scales(sound, stated)
    offsets.settle_offsets(sound, stated)
    codes.check_against_bands([case for case in sound if not case.fault])
    for case in sound:
        fills.bound(case)


def checked(case: Case) -> Scene | Skipped:
    """The scene as it is to be read."""
    if case.fault:
        return Skipped(id=case.scene.id, reason=case.fault)
    notes = tuple(dict.fromkeys([*case.scene.notes, *case.notes]))
    return case.scene.model_copy(update={"assets": case.assets, "notes": notes})


def decisions(case: Case, layers: Sequence[str]) -> list[str]:
    """How the scene's ``layers`` are read, and why, as whole sentences."""
    bands, said = [name for name in case.bands if name in layers], []
    if producer := next(filter(None, (producer_of(case.assets[name]) for name in bands)), None):
        said.append(f"The files are named like those of {producer.title}.")
    for name in bands:
        asset, reason = case.assets[name], case.reason(name)
        rule = (
            "different for each band and day"
            if reason == "the MTL"
            else formula(asset.scale, asset.offset)
        )
        said.append(f"Reflectance is {rule}, by {reason}.")
        signed = case.dtypes.get(name, np.dtype(int)).kind != "u"
        if gaps := [decimal(each) for each in asset.fill if signed or each >= 0]:
            said.append(f"Beside any nodata tag, these values are gaps: {', '.join(gaps)}.")
    for quality in (
        q
        for q in case.qualities
        if q.name in layers and (len(q.codings) > 1 or case.assets[q.name].coding)
    ):
        coding = case.assets[quality.name].coding or quality.codings[0]
        said.append(f"The {quality.name} layer has the codes of {coding}.")
    if not case.sampled:
        said.append("No band's pixels were seen to check that by.")
    return list(dict.fromkeys(said))
