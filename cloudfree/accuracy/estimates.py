"""The measured error of estimates, as the summary gives it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.rules import Rule
from cloudfree.store import Stored

#: What the estimates are ``of``, where that is not the gaps alone.
ALL_PIXELS = "all pixels"


def _mixed(parts: Sequence[tuple[float, Mapping[str, Any]]]) -> dict[str, Any]:
    """The root mean square of several measurements, each with its weight."""
    parts = [(weight, own) for weight, own in parts if weight and own["rmse"] is not None]
    if not parts:
        return {"rmse": None, "rmse_by_band": None}
    squares = np.square([[own["rmse"], *own["rmse_by_band"].values()] for _, own in parts])
    rmse, *bands = np.sqrt(np.average(squares, 0, [weight for weight, _ in parts])).tolist()
    return {
        "rmse": rmse,
        "rmse_by_band": dict(zip(parts[0][1]["rmse_by_band"], bands, strict=True)),
    }


def measured_error(
    rule: Rule, calibration: Mapping[str, Any], thumbnails: Stored
) -> dict[str, Any] | None:
    """For one product, or None if none of its pixels is from the fit through time.

    Its estimates may be harder or easier than the hidden values were, as when their observations
    are farther off. So each measurement is scaled by the ratio of their uncalibrated errors.
    """
    _, uncalibrated, corrected = thumbnails.array("error")
    if not (fitted := uncalibrated > 0).any():
        return None
    squared, parts = np.square(uncalibrated[fitted], dtype=float), []
    share = corrected[fitted] / 255 * bool(calibration["corrected"])
    for weights, own in ((1 - share, calibration["fit"]), (share, calibration["corrected"])):
        if own and weights.any():
            ratio = float(np.sqrt(np.average(squared, weights=weights))) / own["expected"]
            bands = {band: ratio * rmse for band, rmse in own["rmse_by_band"].items()}
            parts.append((weights.mean(), {"rmse": ratio * own["rmse"], "rmse_by_band": bands}))
    return _mixed(parts) | {
        "of": ALL_PIXELS if rule.takes.series else "gaps",
        "one_sided": calibration["one_sided"],
        "days": float(thumbnails.array("days")[0][fitted].mean()),
    }


def pooled_error(periods: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """The same from all periods' figures, each by its share of such pixels."""
    parts = [
        (1 if own["of"] == ALL_PIXELS else figures["estimated"], own)
        for figures in periods
        if (own := figures["estimates"])
    ]
    if not parts:
        return None
    days = np.average([own["days"] for _, own in parts], weights=[share for share, _ in parts])
    gaps = [
        (each["estimated"], each["estimates"]["one_sided"]) for each in periods if each["estimates"]
    ]
    one_sided = sum(share * own for share, own in gaps) / (sum(share for share, _ in gaps) or 1)
    return _mixed(parts) | {"of": parts[0][1]["of"], "one_sided": one_sided, "days": float(days)}
