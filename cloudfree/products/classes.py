"""Publishing class rasters."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cloudfree.classes import CLASS_NAMES, UNSEEN
from cloudfree.folder import Folder
from cloudfree.grid import Window
from cloudfree.locations import join
from cloudfree.plan.estimate import grid_summary
from cloudfree.products import pictures
from cloudfree.products.cog import Layout, write_cog
from cloudfree.steps import Workspace
from cloudfree.steps.masking import make_classes

_LAYOUT = Layout(
    ["class"],
    "uint8",
    UNSEEN,
    averaged=False,
    tags={"CLASSES": json.dumps(CLASS_NAMES)},
    colours={code: colour for code, colour, _ in pictures.CLASS_LEGEND},
)


def _publish_pass(
    space: Workspace, out: Folder, period: int, number: int, stem: str
) -> dict[str, Any]:
    plan, counts = space.plan, np.zeros(256, np.int64)
    thumbnail = pictures.Thumbnail(plan.window, 1, UNSEEN, "uint8")

    def chunks() -> Iterator[tuple[Window, np.ndarray]]:
        for unit in space.units(period):
            if number in (touching := list(space.passes(unit))):
                classes = make_classes(space, unit).array(str(touching.index(number)))[None]
                counts[:] += np.bincount(classes.ravel(), minlength=256)
                thumbnail.add(unit.window, classes)
                yield unit.window, classes

    with out.staged(f"{stem}.tif") as path:
        write_cog(path, plan.lattice, plan.window, _LAYOUT, chunks())
    shown = np.where(thumbnail.values[0] == UNSEEN, -1, thumbnail.values[0].astype(int))
    out.write(f"{stem}.png", pictures.encode(pictures.legend_picture(shown, pictures.CLASS_LEGEND)))
    seen = max(int(counts[:UNSEEN].sum()), 1)
    return {
        "date": plan.passes[number].time.date().isoformat(),
        "image": join(out.url, f"{stem}.tif"),
        "quicklook": join(out.url, f"{stem}.png"),
        "scenes": [scene.id for scene in plan.passes[number].scenes if scene.id in space.scenes],
        "shares": {
            name: counts[code] / seen for code, name in CLASS_NAMES.items() if code != UNSEEN
        },
    }


def publish_classes(space: Workspace, failed: Mapping[str, str]) -> dict[str, Any]:
    """Write each pass's classes, oldest first, and then ``classes.json``."""
    plan, out = space.plan, Folder(space.job.out, "output folder")
    periods = {number: at for at, period in enumerate(plan.periods) for number in period.passes}
    taken: Counter[str] = Counter()
    classes = []
    for number in sorted(periods):
        if any(scene.id in space.scenes for scene in plan.passes[number].scenes):
            day = plan.passes[number].time.date().isoformat()
            taken[day] += 1
            stem = f"classes_{day}" + (f"_{taken[day]}" if taken[day] > 1 else "")
            classes.append(_publish_pass(space, out, periods[number], number, stem))
    skipped = {each.id: each.reason for each in plan.skipped} | dict(failed)
    summary = {
        "classes": classes,
        "scenes": {
            "found": len(space.scenes) + len(skipped),
            "used": len(space.scenes),
            "skipped": [{"id": name, "reason": reason} for name, reason in skipped.items()],
        },
        "warnings": list(plan.warnings),
        "grid": grid_summary(plan),
        "job": plan.job.options(),
    }
    out.write_json("classes.json", summary)
    return summary
