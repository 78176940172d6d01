"""One pixel through time: every observation, what the mask made of it, and the composites."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from cloudfree.errors import InputError, SceneError
from cloudfree.geo.grid import Window
from cloudfree.io.locations import redact
from cloudfree.outputs.pictures import CLASS_LEGEND
from cloudfree.sensors.classes import CLASS_NAMES, CLEAR, NO_CLASS
from cloudfree.sensors.scene import Pass
from cloudfree.steps.enough import Chooser
from cloudfree.steps.masking import Judgement
from cloudfree.steps.plan import Plan
from cloudfree.steps.tiling import Subset
from cloudfree.ui.viewer.output import Output, finite
from cloudfree.ui.viewer.passes import Passes, passes_of

Rows = list[dict[str, Any]]

_AT_ONCE = 8  # passes or files
_COLOURS = {code: colour for code, colour, _ in CLASS_LEGEND}


def _fate(judged: Judgement) -> str:
    name = CLASS_NAMES[judged.code]
    if judged.is_kept:
        return "kept" if judged.code in (CLEAR, NO_CLASS) else f"kept, as {name}"
    if judged.code == NO_CLASS:
        return "not used: the mask has no data"
    if judged.is_buffer:
        return "masked, in the buffer" + ("" if judged.code == CLEAR else f" round {name}")
    return "masked" if judged.code == CLEAR else f"masked as {name}"


def _observation(passes: Passes, pixel: Subset, number: int, each: Pass) -> dict[str, Any]:
    plan = passes.plan
    known = {
        "number": number,
        "time": f"{each.time:%Y-%m-%d %H:%M}",
        "period": plan.periods[pixel.period].published and plan.periods[pixel.period].label,
        "values": None,
        "is_kept": False,
        "is_clear": False,
    }
    try:
        values = list(map(finite, passes.read(each.scenes, pixel.window).ravel().tolist()))
        judged = passes.masks.judge(pixel, number)
    except SceneError as error:
        return known | {"fate": f"cannot be read: {redact(error)}"}
    if all(value is None for value in values):
        return known | {"fate": "no data", "is_clear": judged.is_kept}
    return known | {
        "values": dict(zip(plan.bands, values, strict=True)),
        "is_kept": judged.is_kept,
        "is_clear": judged.is_kept,
        "fate": _fate(judged),
        "colour": _COLOURS[CLEAR] if judged.is_kept else _COLOURS.get(judged.code, "#888888"),
    }


def _keep_chosen(
    plan: Plan, chooser: Chooser, window: Window, found: Rows, composites: Rows
) -> None:
    """Leave as kept what ``--enough`` took: as many as the run counted, in its order of reading."""
    kept = {each["number"]: each for each in found if each["is_kept"]}
    counts = {each["period"]: each["count"] for each in composites}
    for period in {plan.period_of[number] for number in kept}:
        with suppress(SceneError):  # the count then differs, and the warning says so
            order = chooser.choice(Subset(period, window)).order
            count = counts.get(plan.periods[period].label, chooser.enough)
            for number in [each for each in order if each in kept][count:]:
                kept[number] |= {"is_kept": False, "fate": "clear, but not needed for --enough"}


def _observations(
    passes: Passes, window: Window, composites: Rows, pool: ThreadPoolExecutor
) -> Rows:
    waiting = []
    for period in range(len(passes.plan.periods)):
        if touching := passes.masks.passes.touching(pixel := Subset(period, window)):
            # A scene that has gone is met again below, where its own row says so.
            with suppress(SceneError):
                passes.masks.evidence.gather(pixel)
            waiting += [
                pool.submit(_observation, passes, pixel, *each) for each in touching.items()
            ]
    found = sorted((each.result() for each in waiting), key=lambda each: each["number"])
    if chooser := passes.observations.chooser:
        _keep_chosen(passes.plan, chooser, window, found, composites)
    if passes.plan.job.one_a_day:
        latest = {each["time"][:10]: each for each in found if each["is_kept"]}
        for each in found:
            if each["is_kept"] and each is not latest[each["time"][:10]]:
                each |= {"is_kept": False, "fate": "clear, but not the last of its day"}
    return found


def _composite(output: Output, row: int, col: int, product: int) -> dict[str, Any]:
    values, tags = output.cog(product, "image").pixel(row, col)
    return {
        "period": output.products[product]["period"],
        "start": tags.get("START"),
        "end": tags.get("END"),
        "values": {name: finite(each) for name, each in values.items()},
        "count": int(output.cog(product, "count").pixel(row, col)[0].get("count", 0)),
    }


def _warning(passes: Passes, observations: Rows, composites: Rows) -> str | None:
    kept = Counter(each["period"] for each in observations if each["is_kept"])
    if passes.observations.stopping_rule:  # it counts by the mask alone
        kept = Counter(
            each["period"] for each in observations if each["is_clear"] and kept[each["period"]]
        )
    if odd := next((each for each in composites if each["count"] != kept[each["period"]]), None):
        return (
            f"The run counted {odd['count']} clear observations here in {odd['period']}, and "
            f"{kept[odd['period']]} are found now. The scenes or the mask may have changed since, "
            "so this chart may not be what the run saw."
        )
    if not composites:
        return "The scenes were searched for again, so they may differ from those that the run had."
    if passes.is_searched_anew:
        return "The store no longer has this run's plan, so its scenes were searched for again."
    return None


def inspect(output: Output, product: int, row: int, col: int) -> dict[str, Any]:
    """The ``observations``, the ``composites`` of the product's rule, and any ``warning``.

    The observations are read anew, so they are held against the count that the run wrote.
    """
    passes, numbers = passes_of(output), output.like(product) if output.bands else []
    image = passes.plan.window
    window = Window(image.top + row, image.left + col, image.top + row + 1, image.left + col + 1)
    if not passes.masks.tiling.clip.inside_or_all(window).item():
        raise InputError("This pixel lies outside the run's region, so nothing was read for it.")
    passes.limits.begin_again()
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        composites = list(pool.map(partial(_composite, output, row, col), numbers))
        observations = _observations(passes, window, composites, pool)
    return {
        "bands": passes.plan.bands,
        "observations": observations,
        "composites": composites,
        "warning": _warning(passes, observations, composites),
    }
