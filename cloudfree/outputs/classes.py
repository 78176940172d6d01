"""Publishing class rasters."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.folder import Folder
from cloudfree.io.locations import join
from cloudfree.outputs import pictures
from cloudfree.outputs.cog import Layout, write_cog
from cloudfree.outputs.pictures import CLASS_LEGEND, legend_picture
from cloudfree.outputs.staging import StagedOutput
from cloudfree.sensors.classes import CLASS_NAMES, NO_CLASS
from cloudfree.steps.masking import Masks
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.estimate import checks_summary, grid_summary, history_summary
from cloudfree.steps.plan.history import history_warnings

_LAYOUT = Layout(
    ["class"],
    "uint8",
    NO_CLASS,
    averaged=False,
    tags={"CLASSES": json.dumps(CLASS_NAMES)},
    colours={code: colour for code, colour, _ in CLASS_LEGEND},
)


_PROBABILITY = Layout(["percent clear"], "uint8", NO_CLASS)


def _publish_probability(
    plan: Plan, masks: Masks, out: Folder, period: int, number: int, name: str
) -> str:
    chunks = (
        (chunk.window, masks.percent_clear(chunk, number)[None])
        for chunk in masks.tiling.chunks(period)
        if number in masks.passes.touching(chunk)
    )
    with out.staged(name) as path:
        write_cog(path, plan.grid, plan.window, _PROBABILITY, chunks)
    return join(out.url, name)


def _publish_pass(
    plan: Plan, masks: Masks, out: Folder, period: int, number: int, stem: str
) -> dict[str, Any]:
    counts = np.zeros(256, np.int64)
    thumbnail = pictures.Thumbnail(plan.window, 1, NO_CLASS, "uint8")

    def chunks() -> Iterator[tuple[Window, np.ndarray]]:
        for chunk in masks.tiling.chunks(period):
            if number in (touching := list(masks.passes.touching(chunk))):
                classes = masks.make_classes(chunk).array(str(touching.index(number)))[None]
                counts[:] += np.bincount(classes.ravel(), minlength=256)
                thumbnail.add(chunk.window, classes)
                yield chunk.window, classes

    # By these, `--mask` knows the raster's pass among others of the same day.
    scenes = [scene.id for scene in masks.passes.scenes_of(number)]
    tags = {"SCENES": json.dumps(scenes), "TIME": plan.passes[number].time.isoformat()}
    with out.staged(f"{stem}.tif") as path:
        layout = replace(_LAYOUT, tags={**_LAYOUT.tags, **tags})
        write_cog(path, plan.grid, plan.window, layout, chunks())
    shown = np.where(thumbnail.values[0] == NO_CLASS, -1, thumbnail.values[0].astype(int))
    out.write(f"{stem}.png", pictures.encode(legend_picture(shown, CLASS_LEGEND)))
    seen = max(int(counts[:NO_CLASS].sum()), 1)
    return {
        "date": plan.passes[number].time.date().isoformat(),
        "image": join(out.url, f"{stem}.tif"),
        "quicklook": join(out.url, f"{stem}.png"),
        "scenes": scenes,
        "shares": {
            name: counts[code] / seen for code, name in CLASS_NAMES.items() if code != NO_CLASS
        },
    }


def publish_classes(
    plan: Plan, masks: Masks, out: StagedOutput, failed: Mapping[str, str], probability: bool
) -> dict[str, Any]:
    """Write each pass's classes, oldest first, and then ``classes.json``.

    With ``probability``, each pass also gets a raster of its probability of clear.
    """
    periods = plan.period_of
    taken: Counter[str] = Counter()
    classes = []
    for number in sorted(periods):
        if masks.passes.scenes_of(number):
            day = plan.passes[number].time.date().isoformat()
            taken[day] += 1
            label, period = day + (f"_{taken[day]}" if taken[day] > 1 else ""), periods[number]
            classes.append(_publish_pass(plan, masks, out, period, number, f"classes_{label}"))
            if probability:
                name = f"probability_{label}.tif"
                classes[-1]["probability"] = _publish_probability(
                    plan, masks, out, period, number, name
                )
    skipped = {each.id: each.reason for each in plan.skipped}
    skipped |= {name: reason for name, reason in failed.items() if name in plan.extents}
    summary = {
        "classes": classes,
        "scenes": {
            "found": len(masks.passes.scenes) + len(skipped),
            "used": len(masks.passes.scenes),
            "skipped": [{"id": name, "reason": reason} for name, reason in skipped.items()],
        },
        "history": history_summary(plan),
        "checks": checks_summary(plan),
        "warnings": [*plan.warnings, *history_warnings(plan.history, failed)],
        "grid": grid_summary(plan),
        "job": plan.job.options(),
    }
    return out.close("classes.json", lambda earlier: earlier.told_in(summary))
