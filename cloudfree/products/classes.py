"""Publishing class rasters."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.plan.estimate import grid_summary
from cloudfree.products import pictures
from cloudfree.products.cog import Layout, write_cog
from cloudfree.sensors.classes import CLASS_NAMES, NO_CLASS
from cloudfree.steps import Workspace
from cloudfree.steps.masking import make_classes
from cloudfree.store.folder import Folder
from cloudfree.text.locations import join

_LAYOUT = Layout(
    ["class"],
    "uint8",
    NO_CLASS,
    averaged=False,
    tags={"CLASSES": json.dumps(CLASS_NAMES)},
    colours={code: colour for code, colour, _ in pictures.CLASS_LEGEND},
)


def _publish_pass(
    workspace: Workspace, out: Folder, period: int, number: int, stem: str
) -> dict[str, Any]:
    plan, counts = workspace.plan, np.zeros(256, np.int64)
    thumbnail = pictures.Thumbnail(plan.window, 1, NO_CLASS, "uint8")

    def chunks() -> Iterator[tuple[Window, np.ndarray]]:
        for chunk in workspace.tiling.chunks(period):
            if number in (touching := list(workspace.passes.touching(chunk))):
                classes = make_classes(workspace, chunk).array(str(touching.index(number)))[None]
                counts[:] += np.bincount(classes.ravel(), minlength=256)
                thumbnail.add(chunk.window, classes)
                yield chunk.window, classes

    with out.staged(f"{stem}.tif") as path:
        write_cog(path, plan.grid, plan.window, _LAYOUT, chunks())
    shown = np.where(thumbnail.values[0] == NO_CLASS, -1, thumbnail.values[0].astype(int))
    out.write(f"{stem}.png", pictures.encode(pictures.legend_picture(shown, pictures.CLASS_LEGEND)))
    seen = max(int(counts[:NO_CLASS].sum()), 1)
    return {
        "date": plan.passes[number].time.date().isoformat(),
        "image": join(out.url, f"{stem}.tif"),
        "quicklook": join(out.url, f"{stem}.png"),
        "scenes": [scene.id for scene in workspace.passes.scenes_of(number)],
        "shares": {
            name: counts[code] / seen for code, name in CLASS_NAMES.items() if code != NO_CLASS
        },
    }


def publish_classes(workspace: Workspace, failed: Mapping[str, str]) -> dict[str, Any]:
    """Write each pass's classes, oldest first, and then ``classes.json``."""
    plan, out = workspace.plan, Folder(workspace.plan.job.out, "output folder")
    periods = {number: at for at, period in enumerate(plan.periods) for number in period.passes}
    taken: Counter[str] = Counter()
    classes = []
    for number in sorted(periods):
        if workspace.passes.scenes_of(number):
            day = plan.passes[number].time.date().isoformat()
            taken[day] += 1
            stem = f"classes_{day}" + (f"_{taken[day]}" if taken[day] > 1 else "")
            classes.append(_publish_pass(workspace, out, periods[number], number, stem))
    skipped = {each.id: each.reason for each in plan.skipped} | dict(failed)
    summary = {
        "classes": classes,
        "scenes": {
            "found": len(workspace.passes.scenes) + len(skipped),
            "used": len(workspace.passes.scenes),
            "skipped": [{"id": name, "reason": reason} for name, reason in skipped.items()],
        },
        "warnings": list(plan.warnings),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
    }
    out.write_json("classes.json", summary)
    return summary
