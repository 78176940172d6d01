"""Area-adjusted accuracy and areas from a stratified sample (Olofsson et al. 2014)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cloudfree.errors import InputError

_Z = 1.96
#: Fewer than this in a rare class leaves its accuracy too uncertain to be of use.
_FEWEST = 50


def _with_interval(estimate: float, variance: float) -> dict[str, float | None]:
    known = bool(np.isfinite(estimate))
    return {
        "estimate": float(estimate) if known else None,
        "interval": float(_Z * variance**0.5) if known else None,
    }


def estimate(counts: np.ndarray, hectares: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
    """``counts`` is (map class, reference class), and ``hectares`` each class's area on the map.

    An interval is half the width of a 95% confidence interval.
    """
    drawn, weight = counts.sum(axis=1), hectares / hectares.sum()
    if thin := [
        name for name, n, area in zip(names, drawn, hectares, strict=True) if area and n < 2
    ]:
        raise InputError(
            "Every class on the map needs at least 2 reference points, and these have fewer: "
            f"{', '.join(thin)}."
        )
    share = counts / np.maximum(drawn, 1)[:, None]
    # The variance that each stratum adds to each reference class's share of the area.
    spread = weight[:, None] ** 2 * share * (1 - share) / np.maximum(drawn - 1, 1)[:, None]
    proportions = weight[:, None] * share
    true_share, own_spread = proportions.sum(axis=0), np.diag(spread)
    with np.errstate(invalid="ignore", divide="ignore"):
        users, producers = np.diag(counts) / drawn, np.diag(proportions) / true_share
        producers_spread = (
            (1 - producers) ** 2 * own_spread + producers**2 * (spread.sum(axis=0) - own_spread)
        ) / true_share**2
    total = hectares.sum()
    return {
        "overall_accuracy": _with_interval(np.trace(proportions), own_spread.sum()),
        "classes": {
            name: {
                "points": int(drawn[at]),
                "mapped_hectares": float(hectares[at]),
                "hectares": _with_interval(total * true_share[at], total**2 * spread[:, at].sum()),
                "users_accuracy": _with_interval(
                    users[at], users[at] * (1 - users[at]) / max(drawn[at] - 1, 1)
                ),
                "producers_accuracy": _with_interval(producers[at], producers_spread[at]),
            }
            for at, name in enumerate(names)
        },
        "confusion": {
            "names": list(names),
            "rows_are": "map",
            "counts": counts.astype(int).tolist(),
        },
    }


def allocate(pixels: np.ndarray, points: int) -> np.ndarray:
    """Share points out by area. A rare class gets 50, or an equal share if that is less."""
    if not 2 * len(pixels) <= points <= pixels.sum():
        raise InputError(
            f"--design {points}: this map needs from {2 * len(pixels)} to {pixels.sum()} points."
        )
    given = np.minimum(pixels, min(_FEWEST, points // len(pixels)))
    for _ in range(points - int(given.sum())):
        given[np.argmax(np.where(given < pixels, pixels / (2 * given + 1), -1))] += 1
    return given
