"""From MODIS Level 1B's scaled integers to reflectance and brightness temperature."""

from typing import Any

import numpy as np

from cloudfree.rasters.geolocation import SCAN

_DATA_SETS = ("EV_250_Aggr1km_RefSB", "EV_500_Aggr1km_RefSB", "EV_1KM_RefSB", "EV_1KM_Emissive")
#: Every code above this names a fault: fill, missing, saturated, a dead detector and so on.
_HIGHEST = 32767
_UNUSABLE = 15  # as an uncertainty index

_C1, _C2 = 1.191044e-16, 1.438769e-2  # 2hc^2 and hc/k
#: By band: the central wavenumber in 1/cm, and the slope and intercept of its correction.
THERMAL = {"20": (2641.775, 0.9993411, 0.4770532), "31": (908.0884, 0.9995608, 0.1302699)}

# The file lists 490 detectors, band after band.
_DETECTORS = {"1": 40, "2": 40} | dict.fromkeys("34567", 20)
_DETECTORS |= dict.fromkeys(
    [*map(str, range(8, 13)), "13lo", "13hi", "14lo", "14hi", *map(str, range(15, 37))], 10
)


def brightness_temperature(radiance: np.ndarray, band: str) -> np.ndarray:
    """Kelvin from W/m2/um/sr by Planck's law. NaN where the radiance is not positive."""
    wavenumber, slope, intercept = THERMAL[band]
    metres = 1 / (100 * wavenumber)
    positive = np.where(radiance > 0, radiance, np.nan).astype(float)
    return (_C2 / (metres * np.log1p(_C1 / (1e6 * positive * metres**5))) - intercept) / slope


def _dead_rows(file: Any, band: str) -> np.ndarray:
    """bool (10,): the rows of a scan that no living detector of the band sees."""
    listed = file.attributes().get("Dead Detector List")
    if listed is None:
        return np.zeros(SCAN, bool)
    names = list(_DETECTORS)
    first = sum(_DETECTORS[name] for name in names[: names.index(band)])
    return np.reshape(listed[first : first + _DETECTORS[band]], (SCAN, -1)).min(axis=1) > 0


def calibrated(file: Any, band: str) -> np.ndarray:
    """(rows, 1354): kelvin, or reflectance x the cosine of the sun's zenith. NaN for any fault.

    Raises ``KeyError`` for a band or an attribute that the open file lacks.
    """
    present = file.datasets()
    for name in (each for each in _DATA_SETS if each in present):
        data_set = file.select(name)
        attributes = data_set.attributes()
        if band in (names := attributes["band_names"].strip("\0").split(",")):
            break
    else:
        raise KeyError(f"band {band}")
    at, kind = names.index(band), "radiance" if band in THERMAL else "reflectance"
    stored = data_set[at : at + 1][0]
    faulty = stored > _HIGHEST
    if (twin := f"{name}_Uncert_Indexes") in present:
        faulty |= file.select(twin)[at : at + 1][0] & 0xF == _UNUSABLE
    # Collection 5 filled dead detectors' rows by interpolation, which is no observation.
    faulty[np.resize(_dead_rows(file, band), len(stored))] = True
    scale, offset = (
        np.atleast_1d(attributes[f"{kind}_{key}"])[at] for key in ("scales", "offsets")
    )
    values = np.where(faulty, np.nan, scale * (stored - offset))
    return brightness_temperature(values, band) if band in THERMAL else values
