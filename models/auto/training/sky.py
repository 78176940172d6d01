"""Simulated clouds, shadows, air and quality layers, laid over real or simulated ground.

Every array is float32. Bands are blue, green, red, NIR and SWIR, in reflectance.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from cloudfree.models.auto.training.ground import log_uniform, spectrum
from cloudfree.models.auto.training.textures import Textures
from cloudfree.sensors.classes import CLEAR, CLOUD, SHADOW, SNOW, THIN_CLOUD

# What the labels mean. A veil, a cloud and a thick cloud each add at least this much
# reflectance. A shadow leaves less than this share of the light.
_VEIL, _CLOUD, _THICK, _LIT = 0.024, 0.035, 0.18, 0.77
_FARTHEST = 56  # cells from a cloud to its shadow


class Sky(NamedTuple):
    """Each is (rows, columns). The labels are from 0 to 1, and near 0.5 on a border."""

    cirrus: np.ndarray
    cloud: np.ndarray
    shadow: np.ndarray
    thick: np.ndarray


def _layer(random: Generator, textures: Textures, side: int, kind: float) -> np.ndarray:
    """The reflectance of one layer of cloud over a black ground. ``kind`` is from 0 to 1."""
    uniform = random.uniform
    if kind < 0.15:
        return textures.real_cloud(side) * np.float32(uniform(0.5, 1.3))
    if kind < 0.5:  # cumulus
        depth = np.maximum(textures.puffy(side) - uniform(-0.5, 1.6), 0) ** uniform(1, 1.8)
        depth *= log_uniform(random, 0.3, 4)
    elif kind < 0.87:  # a veil
        depth = 1 + textures.smooth(side) * log_uniform(random, 0.08, 1.5)
        depth = np.maximum(depth, 0) * log_uniform(random, 0.012, 0.14)
    else:  # overcast
        field = textures.puffy(side) if random.random() < 0.6 else textures.smooth(side)
        depth = np.exp(field * log_uniform(random, 0.08, 0.9)) * log_uniform(random, 0.25, 8)
    return depth / (1 + depth)


def add_clouds(
    random: Generator, textures: Textures, bands: np.ndarray, veils: bool, haze: float | None = None
) -> Sky:
    """Lay one or two layers of cloud, with their shadows, over (band, rows, columns).

    Without ``veils`` there is more cumulus, and a faint veil is not labelled as cloud.
    With ``haze``, the only layer is an even veil of about that reflectance.
    """
    uniform, side = random.uniform, bands.shape[-1]
    cirrus, added, light = np.zeros((3, side, side), np.float32)
    light += 1
    turn, layers = uniform(0, 2 * np.pi), []
    if haze is not None:
        layers.append(np.maximum(1 + textures.smooth(side) * uniform(0, 0.3), 0) * np.float32(haze))
    for _ in range(0 if layers else 1 + (random.random() < 0.2)):
        kind = uniform(0, 1 if veils or random.random() < 0.45 else 0.5)
        whole, far = (
            _layer(random, textures, side + 2 * _FARTHEST, kind),
            log_uniform(random, 5, 54),
        )
        top, left = (_FARTHEST + round(far * each(turn)) for each in (np.sin, np.cos))
        layers.append(whole[_FARTHEST:, _FARTHEST:][:side, :side])
        casting = whole[top : top + side, left : left + side]
        if random.random() < 0.12:  # a cloud too high for its shadow to be in sight
            casting = _layer(random, textures, side, kind)
        # Thin cloud scatters most light forward, so only a thick one casts a deep shadow.
        casting = gaussian_filter(np.maximum(casting - 0.03, 0), uniform(0.4, 1.3))
        light *= 1 - uniform(0.5, 0.88) * (1 - np.exp(-casting * log_uniform(random, 3, 14)))
    if (
        random.random() < 0.03 and veils and haze is None
    ):  # all in the shadow of a cloud beyond the edge
        light *= (uniform(0.25, 0.6) + textures.smooth(side) * uniform(0.01, 0.15)).clip(0.15, 1)
    # A shadow is lit by the blue sky.
    bands *= 1 - (1 - light) * (
        1 - spectrum(0.4, 0.26, 0.15, 0, -0.1) * np.float32(uniform(0.4, 1))
    )
    showing = 1 - 0.8 * np.nan_to_num(bands[0]).clip(0, 1)  # a veil hardly changes snow
    for own in layers:
        icy, slope = random.random() < 0.35, uniform(-0.04, 0.06)
        icy = icy or (own.min() > 0.3 and random.random() < 0.45)  # a thick sheet is often ice
        swir = log_uniform(random, 0.11, 0.6) if icy else uniform(0.55, 1)
        colour = spectrum(1 + slope, 1, 1 - slope / 2, uniform(1, 1.12), swir)
        # Thin cloud is bluer, and absorbs less SWIR.
        thin = spectrum(1, 1, 1, 1, 1) - spectrum(0, 0.1, 0.18, 0.25, 0.5) * uniform(0, 1)
        colour = thin + (colour - thin) * np.minimum(own * 3, 1)
        relief = np.gradient(gaussian_filter(own, 0.7), axis=random.integers(2)) * uniform(0, 4)
        lit = np.clip(1 + relief, 0.5, 1.4) * log_uniform(random, 0.85, 1.15 + icy * 0.3)
        passed = np.square(1 - own.clip(0, 1)) / (1 - own.clip(0, 0.9) * bands.clip(0, 1))
        # Correcting for the air gives the ground under a veil some of its contrast back.
        passed *= 1 + np.minimum(own, 0.08) * np.float32(uniform(0, 4) * (random.random() < 0.6))
        bands[:] = own * lit * colour + bands * passed
        added += own * (1 - added)
        cirrus += own * (
            (uniform(0.3, 0.9) - 0.8 * own).clip(0.05) if icy else log_uniform(random, 0.001, 0.06)
        )
    cloud = expit((added * showing - (_VEIL if veils else _CLOUD)) / 0.005)
    return Sky(
        cirrus, cloud, expit((_LIT - light) / 0.03) * (1 - cloud), expit(40 * (added - _THICK))
    )


def add_air(random: Generator, stack: np.ndarray, days: np.ndarray) -> None:
    """Turn (pass, band, rows, columns) at the surface into what is seen above the atmosphere."""
    # It changes with the season's sun, and with each pass's angle of view.
    path = random.uniform(0.05, 0.1) + random.normal(0, 0.0003) * (days - days.mean())
    path += random.normal(0, 0.004, len(days))
    colour = spectrum(1, random.uniform(0.5, 0.64), random.uniform(0.27, 0.4), 0.13, 0.02)
    unabsorbed = 1 - spectrum(0.2, 1, 0.6, 0.2, 0.3) * np.float32(random.uniform(0.02, 0.12))
    for bands, blue in zip(stack, path.clip(0.045, 0.125).tolist(), strict=True):
        bands[:] = (bands * (1 - 1.3 * blue * colour) + blue * colour) * unabsorbed


def add_errors(random: Generator, textures: Textures, bands: np.ndarray, surface: bool) -> None:
    """What differs between two clear passes: angles, aerosol, registration and noise."""
    uniform = random.uniform
    bands *= np.exp(random.normal(0, 0.06) + random.normal(0, 0.02, (5, 1, 1)))
    bands += spectrum(1, 0.8, 0.65, 0.4, 0.15) * np.float32(random.normal(0, 0.003))
    if surface and random.random() < 0.04:  # over-corrected for the air
        error = (1 + 0.3 * textures.smooth(bands.shape[-1])) * uniform(0.01, 0.04)
        bands[:] = np.maximum(bands - spectrum(1, 0.4, 0.15, -0.5, 0) * error, 0.0001)
    if random.random() < 0.03:  # an old sensor saturates, and so does an export for display
        np.minimum(bands[:3], uniform(0.3, 0.45), out=bands[:3])
    for axis in (1, 2):
        moved = np.take(
            bands, np.arange(bands.shape[axis]) + random.choice([-1, 1]), axis, mode="clip"
        )
        bands += (moved - bands) * np.float32(uniform(0, 0.3))
    bands += random.standard_normal(bands.shape[1:], np.float32) * log_uniform(random, 2e-4, 3e-3)


def quality_layer(
    random: Generator,
    textures: Textures,
    bands: np.ndarray,
    labels: np.ndarray,
    snow: np.ndarray,
) -> np.ndarray:
    """uint8 (rows, columns) classes with the faults of SCL and Fmask.

    ``labels`` is (cloud, shadow, thick), and ``snow`` its share of each cell.
    """
    uniform, (cloud, shadow, thick) = random.uniform, labels
    classes, luck = np.full(cloud.shape, CLEAR, np.uint8), textures.puffy(len(cloud))
    if random.random() < 0.7:
        classes[(shadow > 0.5) & (luck > uniform(-2.5, 1))] = SHADOW
    if random.random() < 0.5:  # dark ground
        classes[bands[3] < uniform(0.06, 0.2)] = SHADOW
    if random.random() < 0.1:
        classes[textures.smooth(len(cloud)) > uniform(-2, 1)] = THIN_CLOUD
    if random.random() < 0.25:  # a veil too faint to matter
        classes[cloud > 0.03] = THIN_CLOUD
    found = (cloud > 0.5) & (luck > uniform(-3, 2.5))
    classes[found] = THIN_CLOUD if random.random() < 0.35 else CLOUD
    if random.random() < 0.9:
        classes[thick > 0.5] = CLOUD
    if random.random() < 0.6:  # bright ground
        classes[(bands[0] > uniform(0.16, 0.4)) & (bands[0] > 0.7 * bands[2])] = CLOUD
    if random.random() < 0.25:  # a buffer
        classes[gaussian_filter((classes == CLOUD) * 1.0, uniform(0.5, 3)) > 0.15] = CLOUD
    if random.random() < 0.8:
        classes[(snow > uniform(0.1, 0.8)) & (cloud < 0.5)] = SNOW
    if random.random() < 0.65:  # ice cloud too
        classes[(bands[4] < uniform(0.2, 0.4) * bands[1]) & (bands[1] > 0.2)] = SNOW
    if random.random() < 0.6:  # patchy snow, and the trees' shadows on it
        patchy = (snow > 0.05) & (snow < uniform(0.4, 0.9)) & (cloud < 0.5)
        classes[patchy & (luck > uniform(-2.5, 1.5))] = random.choice([CLOUD, THIN_CLOUD])
        classes[patchy & (bands[0] < uniform(0, 0.15))] = SHADOW
    return classes
