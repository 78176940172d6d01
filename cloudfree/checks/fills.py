"""Fill values that nothing declares."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cloudfree.checks.case import ENOUGH, FILL_VALUES, VISIBLE, Case
from cloudfree.sensors.indices import INDICES, NORMALISED
from cloudfree.sensors.units import HIGHEST_REFLECTANCE, LOWEST_REFLECTANCE

#: A fill value is this many times as common as the ten whole values round it are together.
_SPIKE = 2
_LEAST_SHARE = 0.005


def undeclared(case: Case) -> Iterator[tuple[str, float]]:
    """A band, and a usual fill value that it has wherever the scene's other bands have it too."""
    bands = [name for name in case.bands if name in case.sample and name not in INDICES]
    # Water can be 0 in the infrared, but not in the visible bands too.
    band = next((name for name in VISIBLE if name in bands), None) or next(iter(bands), None)
    if band is None:
        return
    values = case.sample[band]
    # No ground has one negative value in three bands, though the edge of an orbit may.
    is_flat = np.logical_and.reduce([case.sample[name] == values for name in bands]) & (values < 0)
    stripes = np.unique(values[is_flat]).tolist() if len(bands) >= 3 else []
    for fill in dict.fromkeys([*FILL_VALUES, *stripes]):
        if fill in case.assets[band].fill or (fill == 0 and band not in VISIBLE):
            continue
        count = np.logical_and.reduce([case.sample[name] == fill for name in bands]).sum()
        near = np.count_nonzero((np.abs(values - fill) <= 5) & (values != fill) & (values % 1 == 0))
        if count >= max(ENOUGH / 4, _LEAST_SHARE * values.size, _SPIKE * near):
            yield band, fill


def settle_fills(cases: Sequence[Case]) -> None:
    """A fill value of one scene is one of all that are stored alike, whose samples may miss it."""
    found = defaultdict(set)
    for case in cases:
        for band, fill in undeclared(case):
            found[case.kind(band)].add(fill)
            case.notes.append(
                f"It holds {fill:g} where it has no data, which no tag says. Those pixels are "
                "left out."
            )
    for case in cases:
        for band in (name for name in case.bands if name not in INDICES):
            own = case.assets[band].fill
            if more := sorted(found[case.kind(band)] - set(own)):
                case.change([band], fill=(*own, *map(float, more)))


def bound(case: Case) -> None:
    """Have values that no reflectance can have read as gaps, in every band that can hold such.

    That also catches a fill value which lies only in blocks that were not sampled.
    """
    for name in (each for each in case.bands if each in NORMALISED and each in case.sample):
        if (
            case.stored(name).size >= ENOUGH
            and abs(near := np.nanmedian(case.reflectance(name))) > 1
        ):
            case.stop(f"its {name} would be near {near:.3g}, and not from -1 to 1. Give --scale")
    with np.errstate(invalid="ignore"):
        middles = [np.nanmedian(case.reflectance(name)) for name in case.sampled]
    if all(LOWEST_REFLECTANCE < each < HIGHEST_REFLECTANCE for each in middles):
        for name in (each for each in case.bands if each in case.dtypes):
            is_signed = case.dtypes[name].kind != "u"
            if (case.assets[name].plain and is_signed) or _strays(case, name):
                case.change([name], bounded=True)


def _strays(case: Case, band: str) -> bool:
    """Whether the sample has such a value, and not as declared fill, in a band like this one."""
    for name in (each for each in case.like(band) if each in case.sample):
        asset, stored = case.assets[name], case.sample[name]
        values = stored[~np.isin(stored, asset.fill)].astype(float) * asset.scale + asset.offset
        if ((values < LOWEST_REFLECTANCE) | (values > HIGHEST_REFLECTANCE)).any():
            return True
    return False
