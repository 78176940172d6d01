"""Publishing a period: its count, and for each rule an image, its other layers and STAC."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import join
from cloudfree.io.store import make_key
from cloudfree.jobs.selection import Selection
from cloudfree.methods.rules import Rule
from cloudfree.methods.rules.base import Selector
from cloudfree.outputs import pictures, stac
from cloudfree.outputs.cog import Layout
from cloudfree.outputs.exporting import as_exported, image_layout
from cloudfree.outputs.layers import Written, write_layer
from cloudfree.outputs.staging import StagedOutput
from cloudfree.outputs.stretch import (
    given_stretch,
    percentiles_of_steps,
    sampling_step,
    shown_bands,
)
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import NO_DAYS, NODATA
from cloudfree.steps.compositing import FLAGS, Composites
from cloudfree.steps.plan.bands import TRUE_COLOUR
from cloudfree.steps.tiling import Subset
from cloudfree.version import __version__

_VERSION = 5
#: Reflectance. A visual image is laid beside those of other runs, so it does not follow the data.
_VISUAL_STRETCH = (0, 0.32)
_AT_ONCE = 2  # layers: one is drafted while another is packed


def calibrated(
    error: np.ndarray, corrected: np.ndarray | None, calibration: Mapping[str, Any]
) -> np.ndarray:
    """Steps (band, rows, columns). NODATA stays, and so does 0, which is a pixel that was seen.

    ``corrected`` is uint8 (rows, columns): how far seen pixels had a say in each, of 255.
    """
    fit = (calibration["fit"] or {}).get("factors", [1] * len(error))
    other = (calibration["corrected"] or {}).get("factors", fit)
    out = np.empty_like(error)
    for band, own in enumerate(error):
        factor: Any = np.float32(fit[band])
        if corrected is not None:
            factor = factor + np.float32((other[band] - fit[band]) / 255) * corrected
        if error.dtype == np.int16:
            np.clip(own * factor + np.float32(0.5), 1, 32767, out=out[band], casting="unsafe")
        else:
            out[band] = own * factor
    np.copyto(out, error, where=error <= 0)
    return out


def check_output(job: Selection, last_files: Sequence[str], limits: RunLimits) -> None:
    """Refuse, before any work, a folder that cannot take the run's ``last_files`` files."""
    out = StagedOutput(job.out, limits)
    if out.url in (each.removesuffix("/catalog.json").rstrip("/") for each in job.sources):
        raise InputError(f"--out {job.out} is also the source. Give a folder of its own.")
    out.check_free(last_files)
    out.check_writable()


class _Layer(NamedTuple):
    layout: Layout
    file: Future[Written]
    thumbnail: pictures.Thumbnail | None


class _Publisher:
    """Starts a period's layers, and describes them once they are written."""

    def __init__(
        self,
        composites: Composites,
        out: Folder,
        number: int,
        scenes: Sequence[str],
        pool: Executor,
    ) -> None:
        self.composites, self.number, self.period = (
            composites,
            number,
            composites.plan.periods[number],
        )
        self.out, self.scenes, self.pool = out, list(scenes), pool
        self.sources = dict(enumerate(scenes, start=1))
        #: By rule, a few pixels of every band of its image.
        self.samples: dict[str, pictures.Thumbnail] = {}

    def start(
        self,
        stem: str,
        layout: Layout,
        read: Callable[[Window], np.ndarray],
        thumbnail: pictures.Thumbnail | None = None,
    ) -> _Layer:
        plan, period, chunks = (
            self.composites.plan,
            self.period,
            self.composites.tiling.chunk_windows,
        )
        credit = SENSORS[plan.sensor].credit
        tags = {"START": str(period.start), "END": str(period.end), "CREDIT": credit}
        layout = replace(layout, tags=tags | dict(layout.tags))
        file = self.pool.submit(write_layer, self.out, stem, plan, layout, chunks, read)
        return _Layer(layout, file, thumbnail)

    def count(self) -> _Layer:
        composites = self.composites
        shown = pictures.Thumbnail(composites.plan.window, 1, -1, "int32")

        def read(chunk: Window) -> np.ndarray:
            subset, inside = Subset(self.number, chunk), composites.tiling.clip.inside(chunk)
            count = composites.load(subset, composites.keys(subset).count).array("count")
            shown.add(chunk, count if inside is None else np.where(inside, count, np.int32(-1)))
            return count

        layout = Layout(["count"], "uint16", None, averaged=False)
        return self.start(f"count_{self.period.label}", layout, read, shown)

    def _array(self, rule: Rule, name: str, chunk: Window) -> np.ndarray:
        return self.composites.image(self.number, rule.name, chunk).array(name)

    def _held_as(self, rule: Rule) -> str:
        return "float32" if self.composites.plan.holds_floats(rule) else "int16"

    def _visual(self, rule: Rule, stem: str) -> _Layer:
        """Only a gap is 0."""
        plan = self.composites.plan
        stretch = given_stretch(TRUE_COLOUR, *plan.job.stretch or _VISUAL_STRETCH)

        def read(chunk: Window) -> np.ndarray:
            colours = stretch.colours(stretch.shown(self._array(rule, "image", chunk), plan.bands))
            return colours[:3].clip(1) & colours[3]

        layout = Layout(TRUE_COLOUR, "uint8", 0, tags={"RULE": rule.name})
        return self.start(f"{stem}_visual", layout, read)

    def _image(self, rule: Rule, stem: str) -> _Layer:
        plan = self.composites.plan
        drawn, held = list(map(plan.bands.index, shown_bands(plan.bands))), self._held_as(rule)
        shown = pictures.Thumbnail(plan.window, len(drawn), NODATA, held)
        # The other bands are needed only for their percentiles, and there may be hundreds.
        step = shown.step * sampling_step(shown.values[0].size)
        sample = self.samples[rule.name] = pictures.Thumbnail(
            plan.window, len(plan.bands), NODATA, held, step
        )
        layout = image_layout(self.composites, rule, plan.bands, {})

        def read(chunk: Window) -> np.ndarray:
            sample.add(chunk, image := self._array(rule, "image", chunk))
            shown.add(chunk, image[drawn])
            return as_exported(image, plan.bands, layout)

        return self.start(stem, layout, read, shown)

    def _provenance(self, rule: Rule, stem: str) -> _Layer:
        """int32: the date as YYYYMMDD, and the scene's number from 1."""
        composites, numbers = (
            self.composites,
            {name: number for number, name in self.sources.items()},
        )
        shown = pictures.Thumbnail(composites.plan.window, 2, 0, "int32")

        def read(chunk: Window) -> np.ndarray:
            stored = composites.image(self.number, rule.name, chunk)
            names, days = stored.record["scenes"], composites.passes.days
            rows = [(int(f"{days[name]:%Y%m%d}"), numbers.get(name, 0)) for name in names]
            values = np.array([*rows, (0, 0)], np.int32).T.take(stored.array("source")[0], axis=1)
            shown.add(chunk, values)
            return values

        tags = {"SCENES": json.dumps(self.sources)}
        layout = Layout(["date", "scene"], "int32", 0, averaged=False, tags=tags)
        return self.start(f"{stem}_provenance", layout, read, shown)

    def _error(self, rule: Rule, stem: str, calibration: Mapping[str, Any]) -> _Layer:
        """Its thumbnail has the worst band's error, the same uncalibrated, and ``corrected``."""
        plan = self.composites.plan
        shown = pictures.Thumbnail(plan.window, 3, NODATA, self._held_as(rule))
        layout = image_layout(self.composites, rule, plan.bands, {})
        if layout.dtype == "float32":  # --nodata could be 0, which here is a pixel that was seen
            layout = replace(layout, nodata=np.nan)

        def read(chunk: Window) -> np.ndarray:
            stored = self.composites.image(self.number, rule.name, chunk)
            share = stored.array("corrected")[0] if "corrected" in stored.record["arrays"] else None
            error = calibrated(raw := stored.array("error"), share, calibration)
            share = np.zeros(chunk.shape, np.uint8) if share is None else share
            shown.add(chunk, np.stack([error.max(axis=0), raw.max(axis=0), share]))
            return as_exported(error, plan.bands, layout)

        return self.start(f"{stem}_error", layout, read, shown)

    def _days(self, rule: Rule, stem: str) -> _Layer:
        shown = pictures.Thumbnail(self.composites.plan.window, 1, NO_DAYS, "uint16")

        def read(chunk: Window) -> np.ndarray:
            shown.add(chunk, days := self._array(rule, "days", chunk))
            return days

        return self.start(
            f"{stem}_days", Layout(["days"], "uint16", NO_DAYS, averaged=False), read, shown
        )

    def layers(self, rule: Rule, calibration: Mapping[str, Any] | None) -> dict[str, _Layer]:
        stem, plain = f"{rule.name}_{self.period.label}", {}
        layers = {"image": self._image(rule, stem)}
        if self.composites.plan.job.visual:
            layers["visual"] = self._visual(rule, stem)
        if isinstance(rule, Selector):
            layers["provenance"] = self._provenance(rule, stem)
        if calibration:
            layers |= {
                "error": self._error(rule, stem, calibration),
                "days": self._days(rule, stem),
            }
        if rule.gives.deviations:
            plain["deviations"] = Layout(rule.gives.deviations, "float32", np.nan)
        if self.composites.plan.has_flags:
            tags = {"FLAGS": json.dumps(FLAGS)}
            plain["flags"] = Layout(["flags"], "uint8", None, averaged=False, tags=tags)
        for name, layout in plain.items():
            layers[name] = self.start(f"{stem}_{name}", layout, partial(self._array, rule, name))
        return layers

    def product(self, rule: Rule, layers: Mapping[str, _Layer], made_by: str) -> dict[str, Any]:
        """Wait for the layers, add STAC, and return the product's record."""
        composites, plan, label = self.composites, self.composites.plan, self.period.label
        written = {kind: (each.layout, each.file.result()) for kind, each in layers.items()}
        shown = {kind: each.thumbnail.values for kind, each in layers.items() if each.thumbnail}
        files = {kind: file.name for kind, (_, file) in written.items()}
        files["quicklook"] = f"{rule.name}_{label}.png"
        items = stac.items(plan, self.period, rule.name, written, self.scenes, made_by)
        key = make_key(
            "thumbnails",
            (__version__, _VERSION),
            composites.image_keys(self.number, rule),
            plan.window,
            made_by if "error" in layers else None,
        )
        composites.store.put(key, {}, shown | {"count": shown["count"][0]})
        return {
            "period": label,
            "rule": rule.name,
            **({"sources": self.sources} if "provenance" in layers else {}),
            **{kind: join(self.out.url, name) for kind, name in files.items()},
            "items": [self.out.write_json(f"{item['id']}.json", item) for item in items],
            "thumbnails": key,
            "percentiles": percentiles_of_steps(self.samples.pop(rule.name).values, plan.bands),
        }


def publish(
    composites: Composites,
    out: StagedOutput,
    number: int,
    scenes: Sequence[str],
    calibrations: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """Write the period's files but for the quick-looks, unless they are there already.

    ``calibrations`` are those of the rules that have an error layer. Returns a record of each
    product, with its pictures' key and the fingerprints of the period's files.
    """
    plan, period, store = composites.plan, composites.plan.periods[number], composites.store
    form = plan.job.model_dump(include={"out", "dtype", "nodata", "file_size", "visual"})
    form["stretch"] = plan.job.visual and plan.job.stretch
    # Another period's values may have made all of them float32.
    form["types"] = [
        image_layout(composites, rule, plan.bands, {}).dtype for rule in composites.rules
    ]
    images = [composites.keys(subset).images for subset in composites.tiling.chunks(number)]
    key = make_key(
        "published",
        (__version__, _VERSION),
        form,
        plan.window,
        (period.label, period.start, period.end),
        images,
        *calibrations.values(),
    )
    if stored := store.get(key):
        products = stored.record["products"]
        if out.has(products[0]["files"]) and all(
            store.get(each["thumbnails"]) for each in products
        ):
            return products
    earlier, pool = set(out.waiting()), ThreadPoolExecutor(_AT_ONCE, "publish")
    try:
        publisher = _Publisher(composites, out, number, scenes, pool)
        started = [publisher.layers(rule, calibrations.get(rule.name)) for rule in composites.rules]
        count = publisher.count()
        products = [
            publisher.product(rule, layers | {"count": count}, key)
            for rule, layers in zip(composites.rules, started, strict=True)
        ]
    finally:
        pool.shutdown(cancel_futures=True)
    files = out.fingerprints(
        [name for name in out.waiting() if name not in earlier or period.label in name]
    )
    products = [product | {"files": files} for product in products]
    return store.put(key, {"products": products}).record["products"]
