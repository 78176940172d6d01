"""Publishing a period: its count, and for each rule an image, its other layers and STAC."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cloudfree.classes import NODATA, SCALE
from cloudfree.errors import InputError
from cloudfree.folder import Folder
from cloudfree.grid import Window
from cloudfree.job import Job
from cloudfree.locations import file_name, join
from cloudfree.products import pictures, stac
from cloudfree.products.cog import Layout
from cloudfree.products.layers import Written, write_layer
from cloudfree.products.staging import StagedOutput
from cloudfree.rules import Rule
from cloudfree.rules.base import Selector
from cloudfree.selection import Selection
from cloudfree.steps import Unit, Workspace
from cloudfree.steps.compositing import FLAGS, chunk_keys, load
from cloudfree.store import Stored, make_key
from cloudfree.version import __version__


def write_json(out: Folder, name: str, document: Any) -> str:
    """Write a JSON file, and return where it is."""
    out.write(name, json.dumps(document, indent=1, allow_nan=False).encode(), b"\n")
    return join(out.url, name)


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


def image_layout(job: Job, names: Sequence[str], tags: Mapping[str, str]) -> Layout:
    """int16 with a scale tag, or float32 if the job asks for that."""
    if job.dtype == "float32":
        return Layout(
            names,
            "float32",
            np.nan if job.nodata is None else float(np.float32(job.nodata)),
            tags=tags,
        )
    return Layout(names, "int16", NODATA, 1 / SCALE, tags=tags)


def as_exported(image: np.ndarray, layout: Layout) -> np.ndarray:
    """A chunk's int16 values as the layout holds them."""
    if layout.dtype == "int16":
        return image
    return np.where(image == NODATA, layout.nodata, image / SCALE).astype(np.float32)  # type: ignore[arg-type]


def rule_chunk(space: Workspace, period: int, rule: str, chunk: Window) -> Stored:
    """A rule's stored result for one chunk."""
    unit = Unit(period, chunk)
    return load(space, unit, chunk_keys(space, unit).images[rule])


class _Publisher:
    def __init__(self, space: Workspace, out: Folder, number: int, scenes: Sequence[str]) -> None:
        self.space, self.number, self.period = space, number, space.plan.periods[number]
        self.out, self.scenes = out, list(scenes)
        self.tags = {
            "START": str(self.period.start),
            "END": str(self.period.end),
            "CREDIT": space.sensor.credit,
        }
        self.counts = pictures.Thumbnail(space.plan.window, 1, -1, "int32")

    def write(
        self, stem: str, layout: Layout, read: Callable[[Window], np.ndarray]
    ) -> tuple[Layout, Written]:
        layout = replace(layout, tags=self.tags | dict(layout.tags))
        return layout, write_layer(self.out, stem, self.space.plan, layout, self.space.chunks, read)

    def count(self, chunk: Window) -> np.ndarray:
        unit, inside = Unit(self.number, chunk), self.space.inside(chunk)
        count = load(self.space, unit, chunk_keys(self.space, unit).count).array("count")
        self.counts.add(chunk, count if inside is None else np.where(inside, count, np.int32(-1)))
        return count

    def provenance(self, stored: Stored) -> np.ndarray:
        """int32 (2, rows, columns): the date as YYYYMMDD, and the scene's number from 1."""
        numbers = {name: number for number, name in enumerate(self.scenes, start=1)}
        rows = [
            (int(f"{self.space.days[name]:%Y%m%d}"), numbers.get(name, 0))
            for name in stored.record["scenes"]
        ]
        return np.array([*rows, (0, 0)], np.int32).T[:, stored.array("source")[0]]

    def product(self, rule: Rule, count: tuple[Layout, Written], made_by: str) -> dict[str, Any]:
        space, plan, stem = self.space, self.space.plan, f"{rule.name}_{self.period.label}"
        thumbnails = {"image": pictures.Thumbnail(plan.window, len(plan.bands), NODATA, "int16")}
        layout = image_layout(space.job, plan.bands, {"RULE": rule.name})

        def stored(chunk: Window) -> Stored:
            return rule_chunk(space, self.number, rule.name, chunk)

        def shown(kind: str, chunk: Window, values: np.ndarray) -> np.ndarray:
            thumbnails[kind].add(chunk, values)
            return values

        layers = {
            "image": self.write(
                stem,
                layout,
                lambda chunk: as_exported(
                    shown("image", chunk, stored(chunk).array("image")), layout
                ),
            ),
            "count": count,
        }
        product: dict[str, Any] = {"period": self.period.label, "rule": rule.name}
        if isinstance(rule, Selector):
            product["sources"] = dict(enumerate(self.scenes, start=1))
            thumbnails["provenance"] = pictures.Thumbnail(plan.window, 2, 0, "int32")
            named = Layout(
                ["date", "scene"],
                "int32",
                0,
                averaged=False,
                tags={"SCENES": json.dumps(product["sources"])},
            )
            layers["provenance"] = self.write(
                f"{stem}_provenance",
                named,
                lambda chunk: shown("provenance", chunk, self.provenance(stored(chunk))),
            )
        if rule.deviations:
            layers["deviations"] = self.write(
                f"{stem}_deviations",
                Layout(rule.deviations, "float32", np.nan),
                lambda chunk: stored(chunk).array("deviations"),
            )
        if space.has_flags:
            flags = Layout(
                ["flags"], "uint8", None, averaged=False, tags={"FLAGS": json.dumps(FLAGS)}
            )
            layers["flags"] = self.write(
                f"{stem}_flags", flags, lambda chunk: stored(chunk).array("flags")
            )
        self.out.write(
            f"{stem}.png",
            pictures.encode(pictures.colour_picture(thumbnails["image"].values, plan.bands)),
        )
        items = [
            write_json(self.out, f"{item['id']}.json", item)
            for item in stac.items(plan, self.period, rule.name, layers, self.scenes, made_by)
        ]
        key = make_key(
            "thumbnails",
            [chunk_keys(space, unit).images[rule.name] for unit in space.units(self.number)],
            plan.window,
        )
        space.store.put(
            key,
            {},
            {kind: each.values for kind, each in thumbnails.items()}
            | {"count": self.counts.values[0]},
        )
        files = {kind: written.name for kind, (_, written) in layers.items()} | {
            "quicklook": f"{stem}.png"
        }
        return (
            product
            | {kind: join(self.out.url, name) for kind, name in files.items()}
            | {"items": items, "thumbnails": key}
        )


def publish(
    space: Workspace, out: StagedOutput, number: int, scenes: Sequence[str]
) -> list[dict[str, Any]]:
    """Write the period's files, unless they are there already.

    Returns a record of each product, with its pictures' key.
    """
    plan, period, store = space.plan, space.plan.periods[number], space.store
    form = plan.job.model_dump(include={"out", "dtype", "nodata", "file_size"})
    images = [chunk_keys(space, unit).images for unit in space.units(number)]
    key = make_key(
        "published",
        __version__,
        form,
        plan.window,
        (period.label, period.start, period.end),
        images,
    )
    if stored := store.get(key):
        products, sizes = stored.record["products"], stored.record["sizes"]
        # The item says which run made the files, and the sizes that nothing has cut them short.
        items = (out.read(file_name(product["items"][0])) or b"" for product in products)
        if (
            all(key.encode() in item for item in items)
            and all(out.size(name) == size for name, size in sizes.items())
            and all(store.has(product["thumbnails"]) for product in products)
        ):
            return products
    publisher, earlier = _Publisher(space, out, number, scenes), out.waiting()
    layout = Layout(["count"], "uint16", None, averaged=False)
    count = publisher.write(f"count_{period.label}", layout, publisher.count)
    products = [publisher.product(rule, count, key) for rule in space.rules]
    sizes = {
        name: size
        for name, size in out.waiting().items()
        if name not in earlier or period.label in name
    }
    return store.put(key, {"products": products, "sizes": sizes}).record["products"]
