"""Publishing one period: its count, and an image, quick-look and item for each rule."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.classes import NODATA, SCALE
from cloudfree.errors import InputError
from cloudfree.folder import Folder
from cloudfree.grid import Window
from cloudfree.job import Selection
from cloudfree.locations import join
from cloudfree.products import pictures, stac
from cloudfree.products.cog import Layout, write_cog
from cloudfree.steps import Workspace
from cloudfree.steps.compositing import chunk_keys, load
from cloudfree.store import make_key


def write_json(out: Folder, name: str, document: Any) -> str:
    """Write a JSON file, and return where it is."""
    out.write(name, json.dumps(document, indent=1, allow_nan=False).encode(), b"\n")
    return join(out.url, name)


def publish(space: Workspace, number: int, scenes: Sequence[str]) -> list[dict[str, Any]]:
    """Write the period's files. Returns a record of each product, with its pictures' key."""
    plan, period = space.plan, space.plan.periods[number]
    out = Folder(space.job.out, "output folder")
    keys = {unit: chunk_keys(space, unit) for unit in space.units(number)}
    tags = {"START": str(period.start), "END": str(period.end), "CREDIT": space.sensor.credit}

    counts = pictures.Thumbnail(plan.window, 1, -1, "int32")

    def count_chunks() -> Iterator[tuple[Window, np.ndarray]]:
        for unit, stored in keys.items():
            count, inside = (
                load(space, unit, stored.count).array("count")[None],
                space.inside(unit.window),
            )
            counts.add(
                unit.window, count if inside is None else np.where(inside, count, np.int32(-1))
            )
            yield unit.window, count

    def image_chunks(
        rule: str, thumbnail: pictures.Thumbnail
    ) -> Iterator[tuple[Window, np.ndarray]]:
        for unit, stored in keys.items():
            image = load(space, unit, stored.images[rule]).array("image")
            thumbnail.add(unit.window, image)
            yield unit.window, image

    count_name = f"count_{period.label}.tif"
    with out.staged(count_name) as path:
        layout = Layout(["count"], "uint16", None, averaged=False, tags=tags)
        write_cog(path, plan.lattice, plan.window, layout, count_chunks())
    products = []
    for rule in space.rules:
        stem = f"{rule.name}_{period.label}"
        files = {
            "image": f"{stem}.tif",
            "count": count_name,
            "quicklook": f"{stem}.png",
            "item": f"{stem}.json",
        }
        thumbnail = pictures.Thumbnail(plan.window, len(plan.bands), NODATA, "int16")
        with out.staged(files["image"]) as path:
            layout = Layout(plan.bands, "int16", NODATA, 1 / SCALE, tags=tags | {"RULE": rule.name})
            write_cog(path, plan.lattice, plan.window, layout, image_chunks(rule.name, thumbnail))
        out.write(
            files["quicklook"],
            pictures.encode(pictures.colour_picture(thumbnail.values, plan.bands)),
        )
        write_json(out, files["item"], stac.item(plan, period, rule.name, files, scenes))
        key = make_key(
            "thumbnails", [each.images[rule.name] for each in keys.values()], plan.window
        )
        space.store.put(key, {}, {"image": thumbnail.values, "count": counts.values[0]})
        located = {kind: join(out.url, name) for kind, name in files.items()}
        products.append({"period": period.label, "rule": rule.name, **located, "thumbnails": key})
    return products


def check_output(job: Selection) -> None:
    """Refuse an output folder that cannot be written, or whose files would be lost or misread."""
    out = Folder(job.out, "output folder")
    if out.url in (job.source.rstrip("/"), job.source.removesuffix("/catalog.json")):
        raise InputError(f"--out {job.out} is also the source. Give a folder of its own.")
    if (catalog := out.read("catalog.json")) and b'"id": "cloudfree"' not in catalog:
        raise InputError(
            f"--out {job.out} holds another catalog.json, which would be lost. Give another folder."
        )
    out.check_writable()
