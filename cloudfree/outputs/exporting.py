"""From the steps that chunks hold to the data type of a file."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from cloudfree.io.store import make_key
from cloudfree.methods.rules import Rule
from cloudfree.outputs.cog import Layout
from cloudfree.sensors.units import NODATA, as_int16, step_of, steps_a_unit
from cloudfree.steps.compositing import Composites
from cloudfree.steps.plan import Plan

#: A band whose every value is under this many steps would keep less than two digits in int16.
_FEWEST_STEPS = 100


def _is_always_float(plan: Plan, rule: Rule) -> bool:
    """A user's spread has units of its own, for which steps of 0.0001 may be far too coarse."""
    return plan.job.dtype == "float32" or (rule.gives.floats and rule.gives.spread)


@lru_cache(maxsize=64)
def _misfits(composites: Composites, rule: Rule) -> dict[str, float]:
    """By band, the largest size of its values in all periods, if int16 cannot hold them."""
    plan, store = composites.plan, composites.store
    if not plan.holds_floats(rule) or _is_always_float(plan, rule):
        return {}
    key = make_key("assessments", "sizes", [composites.image_keys(n, rule) for n in plan.made])
    if not (stored := store.get(key)):
        sizes = np.zeros(len(plan.bands))
        for period, window in composites.tiling.all_chunks():
            image = composites.image(period, rule.name, window).array("image")
            sizes = np.maximum(sizes, abs(image).max((1, 2), initial=0, where=image != NODATA))
        stored = store.put(key, {"sizes": sizes.tolist()})
    return {
        band: size * step_of(band)
        for band, size in zip(plan.bands, stored.record["sizes"], strict=True)
        if round(size) > 32767
        or ((rule.gives.floats or band in plan.terms) and 0 < size < _FEWEST_STEPS)
    }


def export_warnings(composites: Composites) -> Iterator[str]:
    """One for each rule whose files are float32 though the job did not ask for that."""
    for rule in composites.rules:
        if misfits := _misfits(composites, rule):
            sizes = " and ".join(f"{band} reaches {size:.3g}" for band, size in misfits.items())
            yield (
                f"The {rule.name} is written as float32, because {sizes}, and int16 holds only "
                "steps of 0.0001 up to 3.2767."
            )


def image_layout(
    composites: Composites, rule: Rule, names: Sequence[str], tags: Mapping[str, str]
) -> Layout:
    """int16 with a scale tag, or float32. ``names`` stand for the plan's bands, over and over."""
    plan = composites.plan
    tags = {"RULE": rule.name, **tags}
    if _is_always_float(plan, rule) or _misfits(composites, rule):
        nodata = np.nan if plan.job.nodata is None else float(np.float32(plan.job.nodata))
        return Layout(names, "float32", nodata, tags=tags, has_statistics=True)
    steps = [step_of(band) for band in plan.bands] * (len(names) // len(plan.bands))
    return Layout(names, "int16", NODATA, steps, tags=tags, has_statistics=True)


def as_exported(image: np.ndarray, bands: Sequence[str], layout: Layout) -> np.ndarray:
    """A chunk's (band, rows, columns) steps as the layout holds them."""
    if layout.dtype == "int16":
        return as_int16(image)
    per_unit = np.array(list(map(steps_a_unit, bands)))[:, None, None]
    values = np.empty(image.shape, np.float32)
    np.divide(image, per_unit, out=values, casting="same_kind")
    if layout.nodata is not None and np.isfinite(layout.nodata):
        # A real value that equals --nodata would read as a gap. GDAL allows for rounding too.
        step = max(abs(layout.nodata), 0.1) * 1e-6
        values[np.abs(values - layout.nodata) < step] = layout.nodata + step
    values[image == NODATA] = layout.nodata
    return values
