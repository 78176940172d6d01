"""Where a chunk's results are kept. A key follows from every file and setting behind its pixels."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from cloudfree.geo.grid import Window
from cloudfree.rules import Rule
from cloudfree.rules.correcting import reach_of, subgrid_step
from cloudfree.steps.enough import choice_identity
from cloudfree.steps.filling import fill_identity
from cloudfree.steps.masking import mask_key
from cloudfree.steps.passes import MOST_CHUNKS_KEPT
from cloudfree.steps.tiling import Subset
from cloudfree.steps.turns import clear_shares, enough_of, stopping_rule
from cloudfree.steps.weights import feathered
from cloudfree.steps.workspace import Workspace
from cloudfree.store import digest, make_key

_VERSION, _FORMULA_VERSION = 1, 1
#: Of the weights and the fit through time, and of its correction by seen pixels.
_FIT_VERSION, _CORRECTION_VERSION = 1, 1


@dataclass(frozen=True)
class ChunkKeys:
    """Where a chunk's count, its sample for assessment, and its image for each rule are kept."""

    count: str
    sample: str
    images: dict[str, str]
    #: With ``--fill estimate``: what describes the chunk's gaps, and its part of the subgrid.
    gaps: str = ""
    subgrid: str = ""

    @property
    def unchecked(self) -> list[str]:
        """All but the count, which is small enough to be read, and so checked, with its tally."""
        return list(filter(None, (self.sample, *self.images.values(), self.gaps, self.subgrid)))


def _rule_identity(workspace: Workspace, chunk: Subset, rule: Rule) -> Any:
    numbers = workspace.passes.touching(chunk)
    shares = clear_shares(workspace, chunk.period) if rule.uses_clear_share else None
    times = [list(workspace.plan.output(chunk.period).times.values())] if rule.uses_dates else []
    return (
        rule.identity,
        shares and sorted(range(len(numbers)), key=lambda at: -shares[list(numbers)[at]]),
        rule.reach and [workspace.plan.target_offset(chunk.period, number) for number in numbers],
        *times,
    )


@lru_cache(maxsize=8192)
def _weighted(workspace: Workspace, chunk: Subset) -> str:
    """Identifies the observations of the chunk's own period, and their weights."""
    around = feathered(workspace, chunk)
    passes = workspace.passes.touching(around).values()
    identities = list(map(workspace.passes.identity, passes))
    return digest(_FIT_VERSION, chunk.window, mask_key(workspace, around), identities)


def weighted_sample_key(workspace: Workspace, chunk: Subset) -> str:
    """Where the sample of those observations and weights is kept."""
    identity = (workspace.plan.planes, workspace.sample.identity)
    return make_key("probes", "weighted", _weighted(workspace, chunk), identity)


def _fit_identity(workspace: Workspace, chunk: Subset) -> Any:
    plan = workspace.plan
    near = [_weighted(workspace, each) for each in workspace.tiling.around(chunk)]
    touching = workspace.passes.at(feathered(workspace, chunk).window)
    numbers = [number for number in plan.periods[chunk.period].around if number in touching]
    days = [(plan.passes[n].time, plan.days_from_target(chunk.period, n)) for n in numbers]
    # The tally counts the passes round the period as used wherever there is a smoothed pixel.
    smooths = any(rule.crosses_periods for rule in workspace.rules)
    return near, days, plan.planes, plan.spectral, smooths


@lru_cache(maxsize=MOST_CHUNKS_KEPT)
def own_keys(workspace: Workspace, chunk: Subset) -> ChunkKeys:
    """Those of all that is made from the chunk's own pixels, before any correction."""
    plan, passes = workspace.plan, workspace.passes
    stops, enough = stopping_rule(plan, workspace.rules), enough_of(plan, workspace.rules)
    mask, filling = mask_key(workspace, chunk), fill_identity(workspace, chunk)
    if plan.job.fits_through_time:
        filling = filling, _fit_identity(workspace, chunk)
    count = make_key(
        "counts",
        (_VERSION, mask, plan.job.water, plan.job.one_a_day, filling),
        [passes.identity(each) for each in passes.touching(chunk).values()],
        stops and _rule_identity(workspace, chunk, stops),
        *([choice_identity(workspace, chunk, enough)] if enough else []),
    )
    formulas = [(_FORMULA_VERSION, plan.terms, plan.job.index)] if plan.terms else []
    output = (plan.bands, plan.spectral, plan.planes, *formulas)
    images = {
        rule.name: make_key("composites", count, output, _rule_identity(workspace, chunk, rule))
        for rule in workspace.rules
    }
    # "probes" is what format 1 of the store calls the assessment's samples.
    keys = ChunkKeys(
        count, make_key("probes", count, plan.planes, workspace.sample.identity), images
    )
    if plan.job.fill != "estimate":
        return keys
    subgrid = make_key("estimates", "subgrid", images, subgrid_step(plan.window))
    return replace(keys, gaps=make_key("estimates", "gaps", count), subgrid=subgrid)


@lru_cache(maxsize=1024)
def _subgrid_identity(workspace: Workspace, period: int, window: Window) -> str:
    chunks = workspace.tiling.chunks_in(period, window)
    return digest(window, [own_keys(workspace, chunk).subgrid for chunk in chunks])


def chunk_keys(workspace: Workspace, chunk: Subset) -> ChunkKeys:
    """Those of the finished chunk. With ``--fill estimate``, it depends on its neighbours too."""
    keys, image = own_keys(workspace, chunk), workspace.plan.window
    if not keys.subgrid:
        return keys
    reach = reach_of(chunk.window, subgrid_step(image)).overlap(image)
    subgrid = _CORRECTION_VERSION, _subgrid_identity(workspace, chunk.period, reach)
    images = {name: make_key("composites", key, subgrid) for name, key in keys.images.items()}
    return ChunkKeys(keys.count, keys.sample, images)


def image_keys(workspace: Workspace, period: int, rule: Rule) -> list[str]:
    """Identifies a rule's whole image."""
    return [
        chunk_keys(workspace, chunk).images[rule.name] for chunk in workspace.tiling.chunks(period)
    ]


def are_stored(workspace: Workspace, keys: ChunkKeys) -> bool:
    """Whether the store has all of these objects."""
    return all(map(workspace.store.has, keys.unchecked)) and bool(workspace.store.get(keys.count))
