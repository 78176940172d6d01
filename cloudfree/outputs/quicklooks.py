"""What is drawn once all periods are made: quick-looks, their animation, and the stack."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from cloudfree.geo.grid import Window
from cloudfree.io.dates import period_in_words
from cloudfree.io.folder import Folder
from cloudfree.io.locations import file_name, join
from cloudfree.io.store import make_key
from cloudfree.methods.rules import Rule
from cloudfree.outputs import pictures
from cloudfree.outputs.cog import Layout
from cloudfree.outputs.exporting import as_exported, image_layout
from cloudfree.outputs.layers import write_layer
from cloudfree.outputs.pictures import with_legend
from cloudfree.outputs.staging import StagedOutput
from cloudfree.outputs.stretch import Stretch, fitted_stretch, given_stretch, shown_bands
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import NODATA
from cloudfree.steps.compositing import Composites
from cloudfree.steps.plan import Plan

_VERSION = 1

_FRAME_SIDE, _FRAME_MILLISECONDS, _MOST_FRAMES = 512, 700, 200
_PALETTE_SIDE = 96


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


def _frame(composites: Composites, product: Mapping[str, Any]) -> Image.Image:
    stretch = product["stretch"].described()
    frame = with_legend(quicklook(composites, product), _FRAME_SIDE, stretch=stretch)
    ImageDraw.Draw(frame).text(
        (6, 4),
        period_in_words(product["period"]),
        fill="white",
        font_size=16,
        stroke_width=2,
        stroke_fill="black",
    )
    # Choosing the colours from every pixel would take most of a small series' time.
    palette = frame.resize((_PALETTE_SIDE,) * 2, Image.Resampling.NEAREST).quantize()
    return frame.quantize(palette=palette, dither=Image.Dither.NONE)


def _animation(composites: Composites, products: Sequence[Mapping[str, Any]]) -> bytes | None:
    """A GIF of the products' quick-looks, if there are several."""
    shown = products[:: -(-len(products) // _MOST_FRAMES)]
    frames = [_frame(composites, each) for each in shown] if len(shown) > 1 else []
    if not frames:
        return None
    buffer = io.BytesIO()
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0
    )
    return buffer.getvalue()


def _stacked(
    composites: Composites, periods: Sequence[int], rule: str, layout: Layout, chunk: Window
) -> np.ndarray:
    images = (composites.image(period, rule, chunk).array("image") for period in periods)
    return np.concatenate([as_exported(each, composites.plan.bands, layout) for each in images])


def _write_stack(composites: Composites, out: Folder, rule: Rule, labels: Sequence[str]) -> str:
    plan = composites.plan
    numbers = {each.label: number for number, each in enumerate(plan.periods) if each.published}
    names = [f"{label}_{band}" for label in labels for band in plan.bands]
    layout = image_layout(composites, rule, names, {"CREDIT": SENSORS[plan.sensor].credit})
    read = partial(_stacked, composites, [numbers[label] for label in labels], rule.name, layout)
    written = write_layer(
        out, f"{rule.name}_stack", plan, layout, composites.tiling.chunk_windows, read
    )
    return join(out.url, written.name)


def publish_series(
    composites: Composites, out: Folder, products: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """A record for each rule. A stack's bands are named period, underscore, band."""
    plan, series = composites.plan, []
    for made_by in composites.rules:
        rule = made_by.name
        own = [product for product in products if product["rule"] == rule]
        record: dict[str, Any] = {"rule": rule, "periods": [product["period"] for product in own]}
        if animation := _animation(composites, own):
            out.write(f"{rule}.gif", animation)
            record["animation"] = join(out.url, f"{rule}.gif")
        if plan.job.stack:
            record["image"] = _write_stack(composites, out, made_by, record["periods"])
        series.append(record)
    return series
