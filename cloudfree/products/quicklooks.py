"""The products' quick-looks, which are drawn once all periods are made and share one stretch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from cloudfree.plan import Plan
from cloudfree.products import pictures
from cloudfree.products.staging import StagedOutput
from cloudfree.products.stretch import Stretch, fitted_stretch, given_stretch, shown_bands
from cloudfree.sensors.units import NODATA
from cloudfree.steps.compositing import Composites
from cloudfree.store import make_key
from cloudfree.text.locations import file_name

_VERSION = 1


def _stretch(plan: Plan, products: Sequence[Mapping[str, Any]], is_spread: bool) -> Stretch:
    bands = shown_bands(plan.bands)
    if plan.job.stretch:
        return given_stretch(bands, *plan.job.stretch)
    return fitted_stretch(bands, [each["percentiles"] for each in products], is_spread)


def _thumbnail(composites: Composites, product: Mapping[str, Any]) -> np.ndarray:
    if stored := composites.store.get(product["thumbnails"]):
        return stored.array("image")
    plan = composites.plan
    period = next(n for n in plan.made if plan.periods[n].label == product["period"])
    drawn = list(map(plan.bands.index, shown_bands(plan.bands)))
    shown = pictures.Thumbnail(plan.window, len(drawn), NODATA, "float32")
    for chunk in composites.tiling.chunk_windows:
        image = composites.image(period, product["rule"], chunk).array("image")
        shown.add(chunk, image[drawn])
    return shown.values


def quicklook(composites: Composites, product: Mapping[str, Any]) -> Image.Image:
    """RGBA, with the gaps clear."""
    stretch: Stretch = product["stretch"]
    return stretch.picture(stretch.shown(_thumbnail(composites, product), stretch.bands))


def _publish(
    composites: Composites, out: StagedOutput, product: Mapping[str, Any]
) -> dict[str, str]:
    """Write it unless it is there already. Returns its name and fingerprint."""
    name = file_name(product["quicklook"])
    key = make_key("published", _VERSION, out.url, name, product["thumbnails"], product["stretch"])
    if (stored := composites.store.get(key)) and out.has(stored.record["files"]):
        return stored.record["files"]
    out.write(name, pictures.encode(quicklook(composites, product)))
    return composites.store.put(key, {"files": out.fingerprints([name])}).record["files"]


def publish_quicklooks(
    composites: Composites, out: StagedOutput, products: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """The products, each with its rule's ``stretch``, and its quick-look among its ``files``."""
    stretches = {
        rule.name: _stretch(
            composites.plan,
            [each for each in products if each["rule"] == rule.name],
            rule.gives.spread,
        )
        for rule in composites.rules
    }
    stretched = [{**each, "stretch": stretches[each["rule"]]} for each in products]
    return [each | {"files": each["files"] | _publish(composites, out, each)} for each in stretched]
