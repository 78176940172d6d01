"""What several periods make together: an animated quick-look, and one stacked file."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from cloudfree.folder import Folder
from cloudfree.grid import Window
from cloudfree.locations import join
from cloudfree.products import pictures
from cloudfree.products.cog import Layout
from cloudfree.products.layers import write_layer
from cloudfree.products.publishing import as_exported, image_layout, rule_chunk
from cloudfree.steps import Workspace

_FRAME_SIDE, _FRAME_MILLISECONDS, _MOST_FRAMES = 512, 700, 200


def _frame(space: Workspace, product: Mapping[str, Any]) -> Image.Image | None:
    if not (stored := space.store.get(product["thumbnails"])):
        return None
    picture = pictures.colour_picture(stored.array("image"), space.plan.bands)
    size = [max(1, round(side * _FRAME_SIDE / max(picture.size))) for side in picture.size]
    frame = Image.alpha_composite(Image.new("RGBA", picture.size, "#888888"), picture).convert(
        "RGB"
    )
    frame = frame.resize((size[0], size[1]), Image.Resampling.BOX)
    ImageDraw.Draw(frame).text(
        (6, 4),
        product["period"].replace("_", " to "),
        font_size=16,
        stroke_width=2,
        stroke_fill="black",
    )
    return frame


def _stacked(
    space: Workspace, periods: Sequence[int], rule: str, layout: Layout, chunk: Window
) -> np.ndarray:
    images = (rule_chunk(space, period, rule, chunk).array("image") for period in periods)
    return np.concatenate([as_exported(each, space.plan.bands, layout) for each in images])


def publish_series(
    space: Workspace, out: Folder, products: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """A record for each rule. A stack's bands are named period, underscore, band."""
    series = []
    numbers = {
        period.label: number for number, period in enumerate(space.plan.periods) if period.published
    }
    for rule in space.job.rule:
        own = [product for product in products if product["rule"] == rule]
        record: dict[str, Any] = {"rule": rule, "periods": [product["period"] for product in own]}
        frames = list(
            filter(None, (_frame(space, each) for each in own[:: -(-len(own) // _MOST_FRAMES)]))
        )
        if len(frames) > 1:
            buffer = io.BytesIO()
            frames[0].save(
                buffer,
                "GIF",
                save_all=True,
                append_images=frames[1:],
                duration=_FRAME_MILLISECONDS,
                loop=0,
            )
            out.write(f"{rule}.gif", buffer.getvalue())
            record["animation"] = join(out.url, f"{rule}.gif")
        if space.job.stack:
            names = [f"{label}_{band}" for label in record["periods"] for band in space.plan.bands]
            layout = image_layout(space.plan, names, {"RULE": rule, "CREDIT": space.sensor.credit})
            read = partial(
                _stacked, space, [numbers[label] for label in record["periods"]], rule, layout
            )
            record["image"] = join(
                out.url,
                write_layer(out, f"{rule}_stack", space.plan, layout, space.chunks, read).name,
            )
        series.append(record)
    return series
