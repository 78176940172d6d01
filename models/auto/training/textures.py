"""Random fields to build ground and clouds from: fractal noise, and pieces of real scenes."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

_SIDE = 512


def _standard(field: np.ndarray) -> np.ndarray:
    return ((field - field.mean()) / (field.std() + 1e-9)).astype(np.float32)


def _fractal(random: Generator, slope: float, longest: float, stretch: float = 1) -> np.ndarray:
    """Noise whose amplitude falls as frequency ** -slope, up to features of ``longest`` cells."""
    down, across = np.fft.fftfreq(_SIDE)[:, None], np.fft.rfftfreq(_SIDE)
    turn = random.uniform(0, np.pi)
    along = (down * np.cos(turn) + across * np.sin(turn)) * stretch
    frequency = np.hypot(np.hypot(along, down * np.sin(turn) - across * np.cos(turn)), 1 / longest)
    noise = np.fft.rfft2(random.normal(size=(_SIDE, _SIDE)))
    return _standard(np.fft.irfft2(noise * frequency**-slope))


def turned(values: np.ndarray, turn: int | np.integer) -> np.ndarray:
    """(..., rows, columns) in one of its eight orientations."""
    return np.rot90(values[..., :: 1 if turn < 4 else -1], int(turn), (-2, -1))


class Textures:
    """Each field is float32 (rows, columns), with a mean near 0 and a deviation near 1."""

    def __init__(
        self, random: Generator, ground: Sequence[np.ndarray], clouds: Sequence[np.ndarray]
    ) -> None:
        """``ground`` is real clear bands, and ``clouds`` the reflectance that real clouds added."""
        self._random, self._clouds = random, clouds
        uniform = random.uniform
        self._ground = [_standard(np.log(np.maximum(each, 0) + 0.02)) for each in ground]
        self._rough = [
            _fractal(random, uniform(0.4, 1.5), uniform(10, 100), uniform(1, 2.5))
            for _ in range(16)
        ]
        self._puffy = [
            _fractal(random, uniform(1.7, 2.5), 2 ** uniform(4.5, 8.5), uniform(1, 1.6))
            for _ in range(32)
        ]
        self._smooth = [
            gaussian_filter(_fractal(random, uniform(1.7, 2.6), uniform(60, 500), uniform(1, 5)), 1)
            for _ in range(16)
        ]

    def _piece(self, fields: Sequence[np.ndarray], side: int) -> np.ndarray:
        field = turned(fields[int(self._random.integers(len(fields)))], self._random.integers(8))
        if min(field.shape) < side:
            field = np.pad(field, [(0, max(side - each, 0)) for each in field.shape], "symmetric")
        top, left = (self._random.integers(each - side + 1) for each in field.shape)
        return np.ascontiguousarray(field[top : top + side, left : left + side])

    def land(self, side: int) -> np.ndarray:
        """The pattern of fields, towns and hills."""
        real = self._random.random() < 0.65 and self._ground
        return self._piece(real or self._rough, side)

    def rough(self, side: int) -> np.ndarray:
        """Crowns, stubble and drifts."""
        return self._piece(self._rough, side)

    def puffy(self, side: int) -> np.ndarray:
        """The outlines of cumulus, lakes and hills."""
        return self._piece(self._puffy, side)

    def smooth(self, side: int) -> np.ndarray:
        """Veils and streaks."""
        return self._piece(self._smooth, side)

    def real_cloud(self, side: int) -> np.ndarray:
        """Not standardised: the reflectance of real clouds, and 0 between them."""
        return self._piece(self._clouds, side)
