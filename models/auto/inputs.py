"""The network's input planes: what a pass shows, and how it differs from its history.

Each is float32 (rows, columns), of order 1, and 0 where it says nothing. The scales here only
condition the training. A change to any of this needs new weights.
"""

from collections.abc import Collection, Iterator
from functools import lru_cache

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.models.auto import network
from cloudfree.models.auto.history import SUPPORT, TRUST, Comparison, comparisons
from cloudfree.models.auto.planes import (
    BLUE,
    CIRRUS,
    FIRST_CLOUD,
    FIRST_SHADOW,
    GREEN,
    NIR,
    QUALITY,
    RED,
    Available,
    haze_of,
    light_of,
    make_cells,
    quarters,
    reflectance,
    seen_in,
)
from cloudfree.rasters.kernels import box_mean, masked_mean
from cloudfree.sensors.classes import CLOUD, SHADOW, SNOW, THIN_CLOUD
from cloudfree.sensors.units import NODATA, SCALE

_FARTHEST = 48  # cells: about 4 km, the shadow of a high cloud under a middling sun
_NEAREST = 1.5  # any nearer, and a cloud's own dim rim would match

#: The first ``OWN`` planes come from the pass alone, and are all that the first look has.
OWN, _COMPARED, INPUTS = 16, 9, 44
DETAIL = 4
#: The plane that holds twice the pass's likeness in pattern to one of those beside it.
LASTING = OWN + 2 * _COMPARED

_F = np.float32
_AROUND = 20  # cells: 1.6 km, which is wider than most shadows
_FLAGS = np.zeros((2, 256), _F)
_FLAGS[0], _FLAGS[0, [CLOUD, THIN_CLOUD]], _FLAGS[1, [SHADOW, SNOW]] = -0.5, (1, 0.5), (1, -1)
_DARK = 200  # DN that are added before a ratio or a logarithm, so that noise in the dark is small
_NOISE = _F(0.003**2)  # the power of a pattern too faint to mean anything


def shadow_offset(cloud: np.ndarray, shadow: np.ndarray) -> tuple[int, int, float]:
    """The rows and columns from cloud to shadow, and the correlation there, from 0 to 1.

    Both are float32 (rows, columns) probabilities. Ground under a cloud has no say.
    """
    visible = 1 - cloud
    dark = shadow - visible * (shadow.sum() / max(visible.sum(), 1))
    cover = cloud - cloud.mean()
    spread = float(np.sqrt(np.square(dark).sum() * np.square(cover).sum()))
    if spread < 1:
        return 0, 0, 0.0
    reach = [min(_FARTHEST, side * 2 // 3) for side in cloud.shape]
    size = [-(-(side + far) // 32) * 32 for side, far in zip(cloud.shape, reach, strict=True)]
    spectra = [np.fft.rfft2(each, size, (0, 1)) for each in (dark, cover)]
    rows, cols = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    match = np.fft.irfft2(spectra[0] * spectra[1].conj(), size, (0, 1))[rows, cols]
    match *= np.hypot(rows, cols) > _NEAREST
    row, col = np.unravel_index(match.argmax(), match.shape)
    return int(row) - reach[0], int(col) - reach[1], float(match.max() / spread)


def cast_shadows(cloud: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """float32 (rows, columns): positive where a cloud's shadow should lie, and negative where not.

    It is 0 where that cloud would be beyond the edge, and nears 0 as the match gets worse.
    """
    down, across, match = shadow_offset(cloud, shadow)
    (rows, cols), edges = cloud.shape, ((abs(down),) * 2, (abs(across),) * 2)
    moved = np.pad(box_mean(cloud, 1) * 2 - np.float32(0.5), edges)
    return moved[abs(down) - down :, abs(across) - across :][:rows, :cols] * min(2.5 * match, 1)


def _soft(values: np.ndarray) -> np.ndarray:
    """Linear near 0, and within 3 either way."""
    return values / (1 + np.abs(values) * _F(1 / 3))


class _View:
    """A pass or a reference, with its fine pattern: what is left of it beyond the local mean."""

    def __init__(self, bands: np.ndarray, seen: np.ndarray) -> None:
        self.bands, self.seen, self.haze = bands, seen, haze_of(bands)
        self.logs = np.log(np.maximum(bands, 0) + _F(_DARK / SCALE))
        visible = (bands[GREEN] + bands[RED]) / 2
        self.pattern = (visible - masked_mean(visible, seen, 1)) * seen
        self.power = box_mean(np.square(self.pattern), 2) + _NOISE

    def likeness(self, other: "_View") -> np.ndarray:
        """1 where both have one pattern. A cloud hides the ground's, and shares none."""
        return 2 * box_mean(self.pattern * other.pattern, 2) / (self.power + other.power)


def _own(cells: np.ndarray, view: _View, available: Available, out: np.ndarray) -> None:
    out[0] = view.logs[BLUE] + _F(2)
    out[1:5] = 2 * (view.logs[1:] - view.logs[:-1])
    out[4] *= available.swir
    out[5] = _soft((view.haze - _F(0.04)) * 30)
    out[6] = _soft(cells[CIRRUS] * _F(1 / 100))
    out[7] = np.log(view.power / _NOISE) * _F(0.4) - 1
    for flags, plane in zip(_FLAGS * available.quality, out[8:10], strict=True):
        flags.take(cells[QUALITY], out=plane, mode="clip")
    top = 0 if available.top_of_atmosphere is None else 2 * available.top_of_atmosphere - 1
    facts = (not available.colour, not available.nir, available.swir, available.cirrus, top, 1)
    out[10:OWN] = np.array(facts, _F)[:, None, None]


def _compared(view: _View, reference: np.ndarray, out: np.ndarray) -> None:
    known = reference[SUPPORT] > 0
    if not known.any():
        out[:] = 0
        return
    ground = _View(reference[:TRUST], known)
    out[0] = reference[TRUST] + _F(0.5)
    out[1] = np.log(reference[SUPPORT] + _F(1e-5)) * _F(0.25) + 1
    out[2] = _soft((view.bands[BLUE] - ground.bands[BLUE]) * 30)
    out[3] = _soft((view.haze - ground.haze) * 50)
    out[4:7] = _soft(3 * (view.logs[RED:] - ground.logs[RED:]))
    out[7] = 2 * view.likeness(ground)
    out[8] = np.log(view.power / ground.power) * _F(0.5)
    if not known.all():
        out *= known


def _pair(one: _View, other: _View) -> np.ndarray:
    """(2, rows, columns): how alike two passes are in pattern, and in colour."""
    apart = box_mean(np.abs(one.logs - other.logs).sum(axis=0), 1)
    return np.stack([2 * one.likeness(other), 2 / (1 + 3 * apart)]) * (one.seen & other.seen)


def _surroundings(cells: np.ndarray, view: _View, out: np.ndarray) -> None:
    """Where shadows should lie, and the cell beside the sunlit ground round it."""
    cloud, shadow = cells[FIRST_CLOUD : FIRST_SHADOW + 1] * (view.seen * _F(1 / SCALE))
    light = light_of(view.bands)
    sunlit = (np.square(1 - cloud - shadow) * np.minimum(light, 0.3) + _F(1e-4)) * view.seen
    total = np.maximum(box_mean(sunlit, _AROUND), _F(1e-7))
    usual_light, usual_haze = (
        box_mean(each * sunlit, _AROUND) / total for each in (light, view.haze)
    )
    out[0] = cast_shadows(cloud, shadow)
    out[1] = _soft(3 * np.log(light / np.maximum(usual_light, 0.01)))
    out[2] = _soft((view.haze - usual_haze) * 50)
    out[3] = 1 + box_mean(cloud, _AROUND)


@kernel
def _contrast(own: np.ndarray, usual: np.ndarray, out: np.ndarray) -> None:
    for at in range(own.size):
        value = _F(max(own[at], 0)) + _F(_DARK)
        out[at] = _F(8) * (value - usual[at]) / (value + usual[at]) * _F(own[at] != NODATA)


def detail_of(cells: np.ndarray) -> np.ndarray:
    """(DETAIL, 2 x rows, 2 x columns): how each quarter differs from the cells round it."""
    own, seen = quarters(cells), seen_in(cells)
    usual = network.enlarge(np.maximum(cells[[BLUE, RED, NIR]], 0) + _F(_DARK))
    if not seen.all():
        usual /= np.maximum(network.enlarge(seen[None].astype(_F)), 0.1)
    out = np.empty((DETAIL, *own.shape[1:]), _F)
    _contrast(own.reshape(-1), usual.reshape(-1), out.reshape(-1))
    out[3] = own[0] != NODATA
    return out


def first_inputs(cells: np.ndarray, available: Available) -> np.ndarray:
    """(OWN, rows, columns) for one pass's cells."""
    view, out = _View(reflectance(cells), seen_in(cells)), np.empty((OWN, *cells.shape[1:]), _F)
    _own(cells, view, available, out)
    return out if view.seen.all() else out * view.seen


def take_first_look(cells: np.ndarray, available: Available, weights: network.Weights) -> None:
    """Fill one pass's FIRST_CLOUD and FIRST_SHADOW, from that pass alone at half the size."""
    larger = make_cells(cells[:QUALITY], cells[QUALITY].astype(np.uint8))
    found = network.predict(first_inputs(larger, available), detail_of(larger), weights)
    found = found[network.CLOUD : network.SHADOW + 1, : cells.shape[1], : cells.shape[2]]
    cells[FIRST_CLOUD : FIRST_SHADOW + 1] = found * SCALE


def inputs(
    cells: np.ndarray, days: np.ndarray, places: Collection[int], available: Available
) -> Iterator[tuple[Comparison, np.ndarray]]:
    """For each of ``places``, oldest first: (INPUTS, rows, columns).

    ``cells`` is int16 (pass, plane, rows, columns), oldest first, and ``days`` float64 (pass,).
    """

    @lru_cache(5)
    def view_of(place: int) -> _View:
        return _View(reflectance(cells[place]), seen_in(cells[place]))

    @lru_cache(7)
    def pair(one: int, other: int) -> np.ndarray:
        return _pair(view_of(one), view_of(other))

    for comparison in comparisons(cells, days, places):
        out = np.empty((INPUTS, *cells.shape[2:]), _F)
        place, before, after, hazier, lighter = comparison
        view, lasting = view_of(place), out[LASTING:][:2]
        _own(cells[place], view, available, out)
        _compared(view, before, out[OWN:][:_COMPARED])
        _compared(view, after, out[OWN + _COMPARED :][:_COMPARED])
        # Snow lasts: it is like a pass beside it, however that pass looked at first.
        lasting[:] = 0
        for other in set(range(max(place - 2, 0), min(place + 3, len(cells)))) - {place}:
            np.maximum(lasting, pair(min(place, other), max(place, other)), out=lasting)
        compared = (before[SUPPORT] > 0) | (after[SUPPORT] > 0)
        out[-8] = _soft(np.maximum(hazier, 0) * 120) * compared
        out[-7] = masked_mean(out[-8], view.seen, 2)
        out[-6] = _soft(np.minimum(lighter, 0) * 4) * compared
        out[-5] = compared
        _surroundings(cells[place], view, out[-4:])
        if not view.seen.all():
            out *= view.seen
        yield comparison, out
