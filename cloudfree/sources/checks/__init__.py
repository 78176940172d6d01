"""Holding what scenes claim against a sample of their pixels, before any work is done.

Where the evidence is plain, a claim is corrected and the scene gets a note. Where it is not, the
job stops and names the flag that settles it.
"""

from collections.abc import Sequence

import numpy as np

from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.sources.checks import claims, codes, offsets, scales
from cloudfree.sources.checks.audit import Audit, Stated, decimal, formula
from cloudfree.sources.checks.opening import Reading, open_audit
from cloudfree.sources.producers import producer_of

__all__ = ["Audit", "Reading", "Stated", "checked", "decisions", "open_audit", "settle"]


def settle(audits: Sequence[Audit], stated: Stated) -> None:
    """Decide every audit. Scenes that claim the same are judged together."""
    sound = [audit for audit in audits if not audit.fault]
    claims.settle_floats(sound, stated)
    sound = [audit for audit in sound if not audit.fault]
    claims.settle_fills(sound)
    codes.settle_codes(sound, stated)
    for audit in sound:
        scales.follow_codes(audit)
    offsets.spare_dark_scenes(sound)
    scales.settle_scales(sound, stated)
    offsets.settle_offsets(sound, stated)
    codes.check_against_bands([audit for audit in sound if not audit.fault])
    for audit in sound:
        claims.bound(audit)


def checked(audit: Audit) -> Scene | Skipped:
    """The scene as it is to be read."""
    if audit.fault:
        return Skipped(id=audit.scene.id, reason=audit.fault)
    notes = tuple(dict.fromkeys([*audit.scene.notes, *audit.notes]))
    return audit.scene.model_copy(update={"assets": audit.assets, "notes": notes})


def decisions(audit: Audit, layers: Sequence[str]) -> list[str]:
    """How the scene's ``layers`` are read, and why, as whole sentences."""
    bands, said = [name for name in audit.bands if name in layers], []
    if producer := next(filter(None, (producer_of(audit.assets[name]) for name in bands)), None):
        said.append(f"The files are named like those of {producer.title}.")
    for name in bands:
        asset, reason = audit.assets[name], audit.reason(name)
        rule = (
            "different for each band and day"
            if reason == "the MTL"
            else formula(asset.scale, asset.offset)
        )
        said.append(f"Reflectance is {rule}, by {reason}.")
        signed = audit.dtypes.get(name, np.dtype(int)).kind != "u"
        if gaps := [decimal(each) for each in asset.fill if signed or each >= 0]:
            said.append(f"Beside any nodata tag, these values are gaps: {', '.join(gaps)}.")
    for quality in (
        q
        for q in audit.qualities
        if q.name in layers and (len(q.codings) > 1 or audit.assets[q.name].coding)
    ):
        coding = audit.assets[quality.name].coding or quality.codings[0]
        said.append(f"The {quality.name} layer has the codes of {coding}.")
    if not audit.sampled:
        said.append("No band's pixels were seen to check that by.")
    return list(dict.fromkeys(said))
