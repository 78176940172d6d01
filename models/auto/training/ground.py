"""Simulated ground through time, of the kinds that the real scenes lack.

The ranges are broad guesses at surface reflectance, meant to be wider than nature's. Every array
is float32, and bands are blue, green, red, NIR and SWIR.
"""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from cloudfree.models.auto.training.textures import Textures


def spectrum(*bands: float) -> np.ndarray:
    """(band, 1, 1), to multiply planes by."""
    return np.array(bands, np.float32)[:, None, None]


def log_uniform(random: Generator, low: float, high: float) -> float:
    """A number that is as likely in any octave of the range."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _soil(random: Generator, arid: bool) -> np.ndarray:
    uniform = random.uniform
    red = uniform(0.16, 0.55) if arid else log_uniform(random, 0.03, 0.25)
    blue = red * (uniform(0.3, 0.68) if arid else uniform(0.45, 0.66))
    nir = red * (uniform(1.08, 1.4) if arid else uniform(1.1, 1.6)) + uniform(0, 0.1) * (not arid)
    green = blue + (red - blue) * uniform(0.35, 0.65)
    return spectrum(blue, green, red, nir, min(nir * uniform(0.95, 1.6), 0.8))


def _white(random: Generator) -> np.ndarray:
    """Salt, concrete or a roof."""
    uniform, red = random.uniform, random.uniform(0.2, 0.7)
    slope = uniform(-0.03, 0.3)
    return red * spectrum(1 - slope, 1 - slope / 2.5, 1, uniform(1, 1.2), uniform(0.4, 1.25))


def _leaves(random: Generator) -> np.ndarray:
    uniform, green = random.uniform, log_uniform(random, 0.028, 0.11)
    nir = min(green * uniform(4, 8.5), 0.58)
    red = green * uniform(0.42, 0.95)
    return spectrum(green * uniform(0.42, 0.75), green, red, nir, nir * uniform(0.36, 0.65))


def _water(random: Generator) -> np.ndarray:
    uniform, green = random.uniform, log_uniform(random, 0.012, 0.14)
    red, glint = green * uniform(0.3, 1.1), log_uniform(random, 0.001, 0.025)
    blue = min(green * uniform(0.6, 1.5), 0.09)
    return spectrum(blue, green, red, red * uniform(0.05, 0.6), 0.001) + np.float32(glint)


def _snow(random: Generator) -> np.ndarray:
    uniform = random.uniform
    shape = spectrum(uniform(0.95, 1.06), 1, uniform(0.95, 1.02), uniform(0.7, 0.98), 0)
    shape[4] = log_uniform(random, 0.015, 0.17)
    return shape * np.float32(uniform(0.4, 1))


def _parcels(random: Generator, side: int, widest: float = 28) -> np.ndarray:
    """int (rows, columns) under 256: strips of fields, at some angle."""
    rows, cols = np.ogrid[:side, :side]
    turn, size = random.uniform(0, np.pi) * (random.random() < 0.7), log_uniform(random, 3, widest)
    strip = ((rows * np.cos(turn) + cols * np.sin(turn)) / size + 300).astype(int) % 256
    along = (cols * np.cos(turn) - rows * np.sin(turn)) / size + 300
    field = (along * random.uniform(0.4, 1.5, 256)[strip] + random.random(256)[strip]).astype(int)
    return random.integers(256, size=(256, 64))[strip, field % 64]


def _ramp(field: np.ndarray, start: float, width: float) -> np.ndarray:
    return np.clip((field - np.float32(start)) / np.float32(width), 0, 1)


def _cover(ground: np.ndarray, share: np.ndarray, colour: np.ndarray) -> None:
    ground += share * (colour - ground)


def _wandering(random: Generator, days: np.ndarray, jumps: float) -> np.ndarray:
    """(pass, 256) from 0 to 1: each field's state, which drifts and now and then jumps."""
    states = [random.random(256)]
    for step in np.diff(days):
        drift = random.normal(random.normal(0, 0.006), 0.01, 256) * min(step, 30)
        jumped = random.random(256) < jumps * step
        states.append(np.where(jumped, random.random(256), states[-1] + drift).clip(0, 1))
    return np.array(states, np.float32)


def _land(random: Generator, textures: Textures, days: np.ndarray, side: int) -> np.ndarray:
    uniform, arid = random.uniform, random.random() < 0.35
    parcels, grain = _parcels(random, side), textures.land(side)
    farmed = _ramp(textures.puffy(side), uniform(-0.5, 4) if arid else uniform(-3, 2), 0.1)
    usual = uniform(-0.6, 0.2) if arid else uniform(0.1, 1.1)
    wild = usual + uniform(0.03, 0.3) * textures.land(side)
    mixed = _ramp(textures.land(side), uniform(-2, 1), uniform(0.5, 4))
    soil = _soil(random, arid) * mixed + _soil(random, arid) * (1 - mixed)
    if arid and random.random() < 0.3:
        _cover(soil, _ramp(textures.puffy(side) + grain / 4, uniform(-3, 1), 0.3), _white(random))
    crops = np.concatenate([_leaves(random) for _ in range(4)], axis=1)[:, parcels % 4, 0]
    leaves = crops * farmed + _leaves(random) * (1 - farmed)
    greens, wets = _wandering(random, days, 0.015), _wandering(random, days, 0.01)
    season = np.cumsum(random.normal(0, 0.009) * np.diff(days, prepend=days[0]).clip(0, 30))
    stack = np.empty((len(days), 5, side, side), np.float32)
    for ground, green, wet, grown in zip(stack, greens, wets, season.tolist(), strict=True):
        share = _ramp(green, 0.2, 0.55)[parcels] * farmed + (wild + grown).clip(0, 1) * (1 - farmed)
        ground[:] = soil * (1 + farmed * (0.7 * wet - 0.35)[parcels])
        _cover(ground, share, leaves)
    stack *= np.exp(log_uniform(random, 0.02, 0.25) * grain.clip(-3, 3))
    sinking = random.normal(0, 0.004) * (days - days.mean())  # the sun, and with it the light
    stack *= np.exp(sinking.clip(-0.3, 0.3))[:, None, None, None]
    if random.random() < 0.35:  # a town, and its large roofs
        town = _ramp(textures.puffy(side), uniform(-1.5, 1.5), 0.7)
        roofs = np.exp(textures.land(side).clip(-3, 3) * uniform(0.1, 0.4))
        _cover(stack, town * uniform(0.4, 0.9), _white(random) * uniform(0.25, 0.5) * roofs)
        large = random.random(256)[_parcels(random, side)] < uniform(0, 0.08)
        _cover(stack, large * np.float32(uniform(0.4, 1)), _white(random))
    return stack


def _bare_forest(random: Generator, textures: Textures, days: np.ndarray, side: int) -> np.ndarray:
    """Trees that lose their leaves, and are then as dark as a shadow."""
    uniform, red = random.uniform, log_uniform(random, 0.018, 0.07)
    nir = red * uniform(1.5, 2.5) + uniform(0.04, 0.1)
    twigs = spectrum(
        red * uniform(0.3, 0.8), red * uniform(0.6, 0.9), red, nir, nir * uniform(0.7, 1.3)
    )
    leaves, soil = _leaves(random), _soil(random, False)
    in_leaf = _ramp(days[0] + uniform(-60, 90) - days, 0, uniform(20, 60))
    grain = np.exp(textures.land(side).clip(-3, 3) * uniform(0.04, 0.25))
    stack = (twigs + (leaves - twigs) * in_leaf[:, None, None, None]) * grain
    _cover(
        stack, _ramp(textures.puffy(side) + textures.land(side) / 2, uniform(0.8, 2.5), 0.3), soil
    )
    # The sun is low, so the light falls fast towards midwinter.
    light = (uniform(-0.012, 0.002) * (days - days.mean())).clip(-0.45, 0.3)
    return (stack * np.exp(light)[:, None, None, None]).astype(np.float32)


def _spell(random: Generator, passes: int) -> slice:
    """The passes for which a flood or snow lasts."""
    first = random.integers(-passes // 2, passes)
    return slice(max(first, 0), max(first + random.integers(1, 2 * passes + 1), 1))


def add_snow(random: Generator, textures: Textures, stack: np.ndarray, forest: bool) -> np.ndarray:
    """Lay snow on some of (pass, band, rows, columns). Returns its share of each cell."""
    uniform, side = random.uniform, stack.shape[-1]
    shares = np.zeros_like(stack[:, 0])
    # What is dark without snow stands above it, so snow shows the ground's pattern.
    visible = np.log(stack[0, 1].clip(0) + 0.02)
    openness = (visible - visible.mean()) / (visible.std() + 0.02) * uniform(0, 1)
    fields = random.normal(size=256).astype(np.float32)[_parcels(random, side)]
    openness += textures.land(side) * uniform(0, 0.8) + textures.rough(side) * uniform(0.2, 0.8)
    openness += fields * uniform(0, 1) * (random.random() < 0.4)
    lying = openness * uniform(0.5, 1) + textures.smooth(side) * uniform(0, 1)
    kind = 2 if forest else random.choice(3, p=(0.3, 0.5, 0.2))  # a sheet, open land, forest
    bare = np.zeros(1)
    if kind == 1:
        bare = _ramp(-openness, uniform(-1, 1.2), uniform(0.7, 2.5)) * uniform(0.4, 0.95)
    elif kind == 2:
        bare = 1 - np.minimum(np.exp(openness * uniform(0.2, 0.8)) * uniform(0.06, 0.35), 1)
    spell = _spell(random, len(stack)) if kind else slice(None)  # snow with no pattern must last
    if kind:  # clearings, and the fields beside them
        bare = bare * (1 - _ramp(textures.puffy(side) + openness / 3, uniform(0.9, 2.5), 0.3))
    colour, line = _snow(random), uniform(-4, 1 - 1.5 * (kind == 2)) if kind else -9
    relief = textures.rough(side).clip(-3, 3) * log_uniform(
        random, *((0.025, 0.25) if kind else (0.003, 0.08))
    )
    # A low sun leaves long shadows on snow, which the sky lights blue.
    drifts = np.exp(relief * spectrum(uniform(0.6, 1), 0.9, 1, 1, 1))
    for ground, share in zip(stack[spell], shares[spell], strict=True):
        line += random.normal(0, 0.3)
        share[:] = _ramp(lying, line, uniform(0.3, 1.5)) * (1 - bare) ** uniform(0.8, 1.25)
        if kind == 2 and random.random() < 0.6:  # fresh snow on the crowns
            share += (1 - share) * np.minimum(share + 0.15, 0.35) * uniform(0, 1) * (share > 0)
        _cover(ground, share, colour * drifts * uniform(0.8, 1.1))
    return shares


def simulate_ground(
    random: Generator, textures: Textures, days: np.ndarray, side: int, forest: bool
) -> np.ndarray:
    """(pass, band, rows, columns): surface reflectance, with harvests, floods and fires."""
    uniform, stack = (
        random.uniform,
        (_bare_forest if forest else _land)(random, textures, days, side),
    )
    if random.random() < 0.35:  # hills, whose shade stays where it is
        height = gaussian_filter(textures.puffy(side) + textures.land(side) / 8, 0.8)
        slope = np.gradient(height, axis=random.integers(2))
        shade = slope / (slope.std() + 1e-6) * uniform(0.05, 0.45)
        for ground in stack:
            ground *= np.clip(1 + shade * uniform(0.85, 1.15), 0.2, 1.7)
    if random.random() < 0.03:  # whatever lasts is ground, however odd its colour
        odd = random.uniform(0, 1, (5, 1, 1)) * log_uniform(random, 0.05, 0.6)
        speckle = random.random(stack.shape[1:]) * 0.3 * (random.random() < 0.4)
        stack[:] = odd + speckle if len(days) > 1 else stack
    if random.random() < 0.04 and len(days) > 1:
        scar = _ramp(textures.puffy(side) + textures.land(side) / 3, uniform(0, 1.2), 0.15)
        ash = spectrum(0.04, 0.05, 0.065, 0.1, 0.19) * uniform(0.7, 1.4)
        _cover(stack[random.integers(len(stack)) :], scar * uniform(0.6, 0.9), ash)
    if random.random() < 0.15 and len(days) > 1:  # large fields are cut or flooded for a while
        changed = (random.random(256) < 0.3)[_parcels(random, side, 80)]
        colour = _soil(random, random.random() < 0.3) if random.random() < 0.5 else _water(random)
        grain, first = np.exp(textures.land(side) * uniform(0.01, 0.1)), random.integers(len(days))
        _cover(stack[first : first + random.integers(1, 4)], changed, colour * grain)
    for chance, passes in ((0.35, slice(None)), (0.08, _spell(random, len(stack)))):
        if random.random() < chance:
            depth = textures.puffy(side) + textures.land(side) * uniform(0, 0.4)
            shore, colour = uniform(0.3, 2) if random.random() < 0.7 else -4, _water(random)
            for ground in stack[passes]:
                wet = _ramp(depth, shore + random.normal(0, 0.03), 0.06)
                _cover(ground, wet, colour * uniform(0.8, 1.25))
    return stack
