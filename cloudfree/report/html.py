"""The report: one HTML file that needs nothing else."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from cloudfree.locations import file_name
from cloudfree.products import pictures
from cloudfree.steps import Workspace

#: Shared among the products, which keeps the file small however many there are.
_PIXEL_BUDGET = 6 * 1024**2


def data_uri(picture: Image.Image, kind: str, longest: int) -> str:
    """A picture as text, to stand inside a page or an artifact."""
    encoded = base64.b64encode(pictures.encode(picture, kind, longest)).decode()
    return f"data:image/{kind.lower()};base64,{encoded}"


def percent(share: float | None) -> str:
    """A share from 0 to 1, never rounded to all or nothing unless it is."""
    if share is None:
        return ""
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{100 * share:.1f}%".replace(".0%", "%")


def product_pictures(space: Workspace, product: Mapping[str, Any], longest: int) -> dict[str, str]:
    """Data URIs of a product's ``picture`` and ``count_map``. None if the store has lost them."""
    stored = space.store.get(product["thumbnails"])
    if stored is None:
        return {}
    picture = pictures.colour_picture(stored.array("image"), space.plan.bands)
    count = stored.array("count")
    step = -(-max(count.shape) // longest)
    return {
        "picture": data_uri(picture, "WEBP", longest),
        "count_map": data_uri(
            pictures.legend_picture(count[::step, ::step], pictures.COUNT_LEGEND), "PNG", longest
        ),
    }


def render_report(
    space: Workspace,
    summary: Mapping[str, Any],
    scenes: Sequence[Mapping[str, Any]],
    products: Sequence[Mapping[str, Any]],
) -> str:
    """The page. Everything from users' files is escaped."""
    pages = Environment(
        loader=PackageLoader("cloudfree.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters.update(percent=percent, file_name=file_name)
    longest = min(pictures.LONGEST_SIDE, int((_PIXEL_BUDGET / max(len(products), 1)) ** 0.5))
    return pages.get_template("report.html").render(
        summary=summary,
        sensor=space.sensor,
        metres=space.metres[1],
        scenes=scenes,
        products=[dict(each) | product_pictures(space, each, longest) for each in products],
        legend=pictures.COUNT_LEGEND,
        job=yaml.safe_dump(summary["job"], sort_keys=False, allow_unicode=True),
    )
