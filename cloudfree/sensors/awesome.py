"""The Awesome Spectral Indices (Montero et al. 2023), as the spyndex package has them."""

from collections.abc import Collection
from typing import NamedTuple

from cloudfree.errors import InputError

#: Our names for the catalogue's bands. Its others are thermal, radar or kernels.
_BANDS = {
    "A": "coastal",
    "B": "blue",
    "G1": "green-i",
    "G": "green",
    "Y": "yellow",
    "R": "red",
    "RE1": "rededge1",
    "RE2": "rededge2",
    "RE3": "rededge3",
    "N": "nir",
    "N2": "nir08",
    "WV": "nir09",
    "S1": "swir16",
    "S2": "swir22",
}
#: By how a sensor's name begins, the catalogue's satellite whose wavelengths are taken.
_SATELLITES = {"sentinel2": "sentinel2a", "mod": "modis", "planetscope": "planetscope"}
#: That of SAVI and its kin (Huete 1988). spyndex has one L for all indices, which is EVI's 1.
_SOIL_FACTOR = 0.5


class AwesomeIndex(NamedTuple):
    """One of the catalogue, under the name that the output gives it."""

    name: str
    formula: str
    #: For each name in the formula, a band's common name or a number.
    meanings: dict[str, str | float]
    #: What the user should know of the choices that were made.
    notes: list[str]


def _wavelength(band: str, sensor: str, platforms: Collection[str]) -> float | None:
    """In nanometres, if it is the same on all of these satellites."""
    import spyndex

    known = [own for start, own in _SATELLITES.items() if sensor.startswith(start)]
    # The catalogue lists the one NIR band of Landsat 8 and of MODIS as N2.
    bands = [spyndex.bands[each] for each in {"N": ("N", "N2")}.get(band, (band,))]
    found = {
        next((getattr(each, name).wavelength for each in bands if hasattr(each, name)), None)
        for name in known or (platform.replace("-", "") for platform in platforms)
    }
    return found.pop() if len(found) == 1 else None


def awesome_index(name: str, sensor: str, platforms: Collection[str]) -> AwesomeIndex | None:
    """The index of that name in any letter case, or None."""
    import spyndex  # it takes 0.3 s

    alike = sorted(each for each in spyndex.indices if each.lower() == name.lower())
    if not alike:
        return None
    own = name if name in alike else alike[0]
    index, notes = spyndex.indices[own], []
    if name not in alike and alike[1:]:
        notes.append(
            f"{name} was taken as {own}, the {index.long_name}. For the "
            f"{spyndex.indices[alike[1]].long_name}, give {alike[1]}."
        )
    meanings: dict[str, str | float] = {}
    for each in index.bands:
        meaning: str | float | None = _BANDS.get(each)
        if each.startswith("lambda"):
            meaning = _wavelength(each.removeprefix("lambda"), sensor, platforms)
        elif each == "L" and not own.startswith("EVI"):
            meaning = _SOIL_FACTOR
        elif each in spyndex.constants:
            meaning = spyndex.constants[each].default
        if meaning is None:
            raise InputError(
                f"--bands: {name} is {index.formula}, and {each} is not known for these {sensor} "
                f"scenes. Write it as a formula of their bands, as in '{name.lower()}=...'."
            )
        meanings[each] = meaning if isinstance(meaning, str) else float(meaning)
    if numbers := [f"{key} = {n:g}" for key, n in meanings.items() if not isinstance(n, str)]:
        notes.append(
            f"{name} is {index.formula}, with {', '.join(numbers)}. For other values, "
            "write it as a formula."
        )
    return AwesomeIndex(own.lower() if own == alike[0] else own, index.formula, meanings, notes)
