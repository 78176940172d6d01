"""Which of its passes a chunk reads, in what order, and at which pixels."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.rules.selectors import InOrder
from cloudfree.steps.enough import Countdown, choice_for
from cloudfree.steps.masking import clear_pixels, make_mask
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored


@lru_cache(maxsize=64)
def clear_shares(workspace: Workspace, period: int) -> dict[int, float]:
    """By pass number, the share of what it saw of the region that the mask keeps."""
    totals: dict[int, np.ndarray] = {}
    for chunk in workspace.tiling.chunks(period):
        record = make_mask(workspace, chunk).record
        for number, *pixels in zip(
            workspace.passes.touching(chunk), record["clear"], record["seen"], strict=True
        ):
            totals[number] = totals.get(number, 0) + np.array(pixels)
    return {number: float(clear / max(seen, 1)) for number, (clear, seen) in totals.items()}


def stopping_rule(plan: Plan, rules: Sequence[Rule]) -> InOrder | None:
    """The job's one rule, if it needs no more of a pixel than its first clear observation."""
    (rule, *others), job = rules, plan.job
    needs_more = others or job.water or job.one_a_day or job.fits_through_time
    return rule if isinstance(rule, InOrder) and not needs_more else None


def wanted_passes(plan: Plan, numbers: Iterable[int], mask: Stored) -> list[tuple[int, int]]:
    """The place in the mask and the number of each pass to read, oldest first."""
    return [
        (place, n)
        for place, n in enumerate(numbers)
        if plan.job.water or mask.record["clear"][place]
    ]


def enough_of(plan: Plan, rules: Sequence[Rule]) -> int | None:
    """``--enough``, unless the rule stops sooner by itself."""
    return None if stopping_rule(plan, rules) else plan.job.enough


def turns(
    workspace: Workspace, chunk: Subset, wanted: Sequence[tuple[int, int]]
) -> tuple[Sequence[int], Countdown | None]:
    """The order in which to read ``wanted``, and a countdown unless every pixel takes all."""
    if enough := enough_of(workspace.plan, workspace.rules):
        at_of = {number: at for at, (_, number) in enumerate(wanted)}
        numbers, chosen, quota = choice_for(workspace, chunk, enough)
        countdown = Countdown(chunk.window, quota, len(at_of.keys() & numbers[:chosen]), enough)
        return [at_of[number] for number in numbers if number in at_of], countdown
    if not (rule := stopping_rule(workspace.plan, workspace.rules)):
        return range(len(wanted)), None
    shares = clear_shares(workspace, chunk.period) if rule.uses_clear_share else {}
    order = rule.order([shares.get(number, 0) for _, number in wanted])
    return order, Countdown(chunk.window, np.ones(chunk.window.shape, np.uint16), len(order), 1)


def readable_pixels(workspace: Workspace, chunk: Subset, mask: Stored, place: int) -> np.ndarray:
    """bool (rows, columns). ``--water`` looks at what the mask rejects too."""
    if workspace.plan.job.water:
        return workspace.clip.inside_or_all(chunk.window)
    return clear_pixels(mask, place, chunk.window)
