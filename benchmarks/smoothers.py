"""Fits through time beside each other: ``python -m benchmarks.smoothers DATA``.

Each takes float (pass, band, pixel) values, (pass, pixel) weights from 0 to 1 and the passes' days,
and gives the (band, pixel) values on day 0.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path

import numpy as np

import cloudfree
from benchmarks.quality import dated, read
from cloudfree.methods.rules.whittaker import Series, fit
from cloudfree.sensors.classes import CLOUDY
from cloudfree.sensors.units import SCALE

Smoother = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

#: The folder, the places of blue, green, red and NIR in its files, and the step between pixels.
_SITES = {
    "town": ("quality/belgium_town/scenes", [0, 1, 2, 3], 2),
    "Rome": ("sentinel2/l1c_italy_30dates", [1, 2, 3, 7], 6),
    "Bolzano": ("sentinel2/l2a_bolzano_12dates", [0, 1, 2, 3], 12),
}
_CROP, _STUBBLE, _WATER = np.array(
    [[400, 700, 400, 4000], [900, 1200, 1500, 2300], [500, 600, 450, 300]]
)


def _robustness(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    apart = (values - fitted) / (200 + 0.1 * (abs(values) + abs(fitted)))
    return 1 / (1 + np.square(apart).mean(axis=1))


def straight_line(values: np.ndarray, weights: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Between the nearest clear observations."""
    lines = [
        [np.interp(0, days[clear], band[clear]) for band in own]
        for own, clear in zip(values.T, weights.T > 0, strict=True)
    ]
    return np.transpose(lines)


def kernel_weighted(values: np.ndarray, weights: np.ndarray, days: np.ndarray) -> np.ndarray:
    """A robust local line, under a kernel of 20 days."""
    near = own = weights / (1 + (days[:, None] / 20) ** 2) ** 2
    for _ in range(3):
        own = own / own.sum(axis=0)
        mean, since = (own[:, None] * values).sum(axis=0), days[:, None] - days @ own
        slope = ((own * since)[:, None] * values).sum(axis=0) / ((own * since**2).sum(axis=0) + 50)
        made, own = (
            mean - slope * (days @ own),
            near * _robustness(values, mean + slope * since[:, None]),
        )
    return made


def second_order_whittaker(values: np.ndarray, weights: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The usual penalty on curvature, on uneven days, reweighted once."""
    every = np.union1d(days, 0)
    steps, at = np.diff(every)[:, None], np.searchsorted(every, days)
    slopes, picks = np.diff(np.eye(len(every)), axis=0) / steps, np.eye(len(every))[at]
    bends = np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)
    penalty, own = 300 * bends.T @ bends + slopes.T @ (slopes * steps), weights
    for _ in range(2):
        system = penalty + np.eye(len(every)) * (own.T @ picks)[:, None]
        curve = np.linalg.solve(system, picks.T @ (own[:, None] * values).transpose(2, 0, 1))
        own = weights * _robustness(values, curve[:, at].transpose(1, 2, 0))
    return curve[:, np.searchsorted(every, 0)].T


def ours(values: np.ndarray, weights: np.ndarray, days: np.ndarray) -> np.ndarray:
    """That of ``--rule smooth``."""
    whole = np.ceil(255 * weights).astype(np.uint8)
    return fit(Series(values.astype(np.int16), whole, range(len(days)), list(days), 4)).values


def _site(folder: Path, bands: list[int], step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory() as work:
        sensor = "sentinel2-l1c" if "l1c" in folder.name else "sentinel2-l2a"
        found = cloudfree.classify(
            source=folder,
            sensor=sensor,
            probability=True,
            out=f"{work}/out",
            store=f"{work}/store",
            track=False,
        )["classes"]
        classes, percent = (
            np.array([read(each[layer])[0, ::step, ::step].ravel() for each in found])
            for layer in ("image", "probability")
        )
    values = [read(path)[bands, ::step, ::step].reshape(4, -1) for path in dated(folder).values()]
    clear = ~np.isin(classes, list(CLOUDY)) & (percent <= 100) & (np.min(values, axis=1) > 0)
    days = np.array([date.fromisoformat(day).toordinal() for day in dated(folder)], float)
    return np.array(values), clear * (percent / 100) ** 2, days


def withheld(
    smoother: Smoother, values: np.ndarray, weights: np.ndarray, days: np.ndarray
) -> float:
    """The RMSE against each mostly clear pass, from the others within 60 days."""
    squares = []
    for at in np.flatnonzero((weights > 0).mean(axis=1) > 0.7):
        near = (abs(days - days[at]) <= 60) & (days != days[at])
        known = (weights[at] > 0) & weights[near].any(axis=0)
        if known.any():
            made = smoother(
                values[near][..., known], weights[near][:, known], days[near] - days[at]
            )
            squares.append(np.square(made - values[at][:, known]).mean())
    return float(np.sqrt(np.mean(squares)) / SCALE)


def events(smoother: Smoother) -> Iterator[str]:
    """With a pass every five days: the share of an event by which its first day is wrong."""
    days, random = np.arange(-60, 61, 5.0), np.random.default_rng(0)
    for name, during, other, truth in (
        ("harvest", days >= 0, _STUBBLE, _STUBBLE),
        ("flood of two passes", (days >= 0) & (days <= 5), _WATER, _WATER),
        ("missed haze", days == 0, _CROP + 500, _CROP),
    ):
        values = np.where(during[:, None], other, _CROP)[..., None]
        values = values * random.normal(1, 0.02, (len(days), 4, 200))
        made = smoother(values, np.ones((len(days), 200)), days).mean(axis=1)
        yield f"{name} {np.linalg.norm(made - truth) / np.linalg.norm(other - _CROP):.0%}"


def main() -> None:
    """Print a line for each method."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real imagery that the tests use")
    data = parser.parse_args().data.absolute()
    sites = {name: _site(data / folder, *rest) for name, (folder, *rest) in _SITES.items()}
    for smoother in (straight_line, kernel_weighted, second_order_whittaker, ours):
        errors = (f"{name} {withheld(smoother, *site):.4f}" for name, site in sites.items())
        print(f"{smoother.__name__}: {', '.join([*errors, *events(smoother)])}", flush=True)


if __name__ == "__main__":
    main()
