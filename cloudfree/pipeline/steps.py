"""The steps of every command. A flow runs each as a Prefect task of the same name."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, date, datetime
from itertools import groupby
from typing import Any

import numpy as np

from cloudfree.accuracy.calibration import calibrate
from cloudfree.accuracy.coverage import Tally
from cloudfree.accuracy.outside import Outside
from cloudfree.accuracy.ranking import rank
from cloudfree.accuracy.sample import sampled_places
from cloudfree.errors import CloudfreeError, PassingError
from cloudfree.io.limits import Progress, RunLimits
from cloudfree.io.machine import trim_heap
from cloudfree.io.store import Store, make_key
from cloudfree.jobs.composite import Job
from cloudfree.outputs import classes, publishing, quicklooks
from cloudfree.outputs.report import illustrations
from cloudfree.outputs.report.summary import Outcome, conclude, plan_record_key
from cloudfree.pipeline.disk import fit_to_disks
from cloudfree.pipeline.pieces import Chain, Goal, Piece, Step
from cloudfree.pipeline.run import Run, read_plan
from cloudfree.rasters.block_cache import NeighbourCache
from cloudfree.steps.plan import Plan, make_plan
from cloudfree.steps.plan.methods import build_masks
from cloudfree.steps.plan.periods import scheduled_window
from cloudfree.steps.plan.sizing import space_for
from cloudfree.steps.series import FittedComposites
from cloudfree.steps.tiling import Batch, Subset

_BASE_TILES = 4  # are reduced together, since they share the blocks of overviews


def with_dates(job: Job, today: date | None = None) -> Job:
    """A job with ``--look-back`` and no dates takes the periods before ``today``."""
    if job.look_back is None or job.start or job.end:
        return job
    start, end = scheduled_window(job, today or datetime.now(UTC).date())
    return job.model_copy(update={"start": start, "end": end})


def plan_of(job: Job, store: Store) -> Plan:
    """The plan that a composite would have now, for a search or a reader that makes no image."""
    return make_plan(with_dates(job).with_all_candidates(), store, True)


def search(
    job: Job, limits: RunLimits, assessed: bool, last_files: Sequence[str]
) -> tuple[Plan, str]:
    """Find and check the scenes, and plan the grid and the chunks. A verdict needs history too.

    ``last_files`` names what the run will write last, which must not be the user's. Returns
    the plan, and the key under which a cluster's workers and the viewer find it.
    """
    store = Store(job.store_url, limits)
    store.prepare()
    publishing.check_output(job, last_files, limits)
    plan = make_plan(job, store, assessed)
    fit_to_disks(plan, space_for(plan, plan.masks(store)), limits, writes_images=assessed)
    text = plan.model_dump_json()
    store.put(key := make_key("plans", text), {}, text.encode())
    return read_plan(text, plan.functions), key


def download_for_masks(run: Run, piece: Piece) -> int:
    """Fetch what the masks read, from the periods and their history. Returns how many blocks.

    Local files are read in place, and only checked.
    """
    tiles = piece.tiles if run.masks.passes.is_remote else piece.tiles[:1]
    with piece.progress(run, download_for_masks) as progress:
        # It does not queue behind bands, since the piece's other steps all wait for it.
        found = run.fetch(run.masks.evidence.download, [tiles], progress, queued=False)
    return run.note_used(piece.square, found)


def reduce_to_cells(run: Run, piece: Piece) -> int:
    """Store each pass as cells, for the masks that compare passes. Returns how many tiles."""
    bases = piece.base_tiles
    groups = [bases[at : at + _BASE_TILES] for at in range(0, len(bases), _BASE_TILES)]
    with piece.progress(run, reduce_to_cells) as progress:
        run.compute(run.masks.evidence.reduce_to_cells, groups, progress)
    return len(bases)


def classify(run: Run, piece: Piece) -> int:
    """Store each mask's evidence for the passes that have none yet. Returns how many tiles."""
    with piece.progress(run, classify) as progress:
        run.note_used(piece.square, run.compute(run.masks.evidence.classify, piece.tiles, progress))
    return len(piece.tiles)


def mask(run: Run, piece: Piece) -> int:
    """Turn the evidence into one bit for each pixel and pass. Returns how many chunks."""

    def make(chunk: Subset, progress: Progress) -> None:
        run.masks.make(chunk)
        if chooser := run.observations.chooser:  # here, since a download holds no core
            chooser.choice(chunk)

    with piece.progress(run, mask) as progress:
        return len(run.compute(make, piece.read, progress))


def mask_with_classes(run: Run, piece: Piece) -> int:
    """The same, but keeping each pixel's class, for a class raster."""

    def make(chunk: Subset, progress: Progress) -> None:
        run.masks.make_classes(chunk)

    with piece.progress(run, mask_with_classes) as progress:
        return len(run.compute(make, piece.missing, progress))


def download_likely_blocks(run: Run, piece: Piece) -> int:
    """Keep the line busy while a slow mask is made. Returns how many blocks."""

    def download(chunk: Subset, progress: Progress) -> list[str]:
        with suppress(PassingError):  # nothing depends on these blocks
            return run.observations.download_likely(chunk)
        return []

    return run.note_used(piece.name, run.fetch(download, piece.read))


def download_clear_blocks(run: Run, piece: Piece) -> int:
    """Fetch the output's bands, less the blocks that the mask rejects whole. Returns how many."""
    with piece.progress(run, download_clear_blocks) as progress:
        found = run.fetch(run.observations.download_clear, piece.read, progress)
    return run.note_used(piece.name, found)


def composite(run: Run, piece: Piece) -> list[dict[str, Any]]:
    """Reduce the clear observations by each rule. Returns a tally for each period."""
    # Pieces of fewer chunks than there are cores are composited side by side.
    room = int(run.plan.cache_bytes * min(len(piece.missing) / run.cores, 1))
    cache, missing = (
        NeighbourCache(run.plan.grid, piece.missing, run.cores, room),
        set(piece.missing),
    )

    def make(chunk: Subset, progress: Progress) -> dict[str, Any]:
        with cache.for_chunk(chunk) as blocks:
            tally = run.composites.make(chunk, progress, blocks)
        if chunk in missing and not run.all_blocks_fit:
            illustrations.keep_pass(run.observations, run.composites, chunk)
        return tally

    with piece.progress(run, composite) as progress:
        tallies = zip(piece.chunks, run.compute(make, piece.chunks, progress), strict=True)
    by_period = groupby(tallies, lambda each: each[0].period)
    return [asdict(Tally.of(tally for _, tally in own)) for _, own in by_period]


def _fitted(run: Run) -> FittedComposites:
    assert isinstance(run.composites, FittedComposites)
    return run.composites


def fit_through_time(run: Run, piece: Piece) -> int:
    """Composite all periods of each window from one read. Returns how many windows."""

    def make(chunks: Batch, progress: Progress) -> None:
        _fitted(run).fit(chunks, progress)
        for chunk in () if run.all_blocks_fit else chunks:
            illustrations.keep_pass(run.observations, run.composites, chunk)

    in_order = sorted(piece.missing, key=lambda chunk: (chunk.window, chunk.period))
    windows = [tuple(own) for _, own in groupby(in_order, lambda chunk: chunk.window)]
    with piece.progress(run, fit_through_time) as progress:
        return len(run.compute(make, windows, progress))


CLASSIFYING = (download_for_masks, reduce_to_cells, classify)


def chain(
    run: Run,
    title: str,
    steps: Sequence[Step],
    goal: Callable[[Run], Goal],
) -> Chain:
    """Those of these steps that have anything to do for this run."""
    masks, is_remote = run.masks.used, run.masks.passes.is_remote
    # These are rough times for the progress bar. A step that takes none is left out.
    masking = 0.1 if run.masks.is_quick else 0.7
    times: dict[Step, float] = {
        download_for_masks: (3 * masking if is_remote else 0.01) if masks else 0,
        reduce_to_cells: masking if any(each.base for each in masks) else 0,
        classify: masking if masks else 0,
        download_clear_blocks: 8 if is_remote else 0,
        composite: 2,
        fit_through_time: 4,
    }
    timed = {step: time for step in steps if (time := times.get(step, masking))}
    # On a cluster, a step that only waits for the line would still take a worker's thread.
    guesses = {classify, download_clear_blocks} <= timed.keys() and not run.limits.workers
    beside = download_likely_blocks if guesses and run.observations.can_guess_blocks else None
    return Chain(title, timed, goal, CLASSIFYING, beside)


def rank_methods(run: Run, job: Job) -> list[dict[str, Any]]:
    """Try each mask and rule on a sample. ``run`` is planned with all, and ``job`` is as given."""
    candidates = {",".join(job.mask): run.masks.used}
    if job.compare:
        candidates = {
            name: build_masks([name], run.plan.mask_setup(run.store)) for name in job.mask
        }
    return rank(run.observations, candidates)


def calibrate_errors(run: Run, outcome: Outcome) -> dict[int, dict[str, Any]]:
    """Hide values that were seen, and measure by them how wrong the estimates are."""
    with_gaps = [period for period, tally in outcome.tallies.items() if tally.estimated]
    return calibrate(_fitted(run), with_gaps)


def download_history(run: Run) -> int:
    """Fetch what the verdict reads of the passes outside each period. Returns how many it has."""
    known = dict[int, np.ndarray]()
    with suppress(CloudfreeError):  # the verdict meets any fault itself
        for period in run.plan.made:
            if (places := sampled_places(run.masks.tiling, period)).size:
                Outside(run.plan, run.observations.nearest, run.masks.passes, period, places, known)
    return len(known)


def publish(run: Run, periods: Sequence[int], outcome: Outcome) -> list[dict[str, Any]]:
    """Write these periods' images, counts and STAC items."""
    products = []
    for period in periods:
        scenes, errors = outcome.tallies[period].used, outcome.calibrations.get(period, {})
        products += publishing.publish(run.composites, run.out, period, scenes, errors)
    return products


def publish_pictures(run: Run, outcome: Outcome) -> tuple[list[Any], list[Any]]:
    """Write the quick-looks, and each rule's animation and stack. Returns products and series."""
    products = quicklooks.publish_quicklooks(run.composites, run.out, outcome.products)
    is_series = len(outcome.tallies) > 1 or run.plan.job.stack
    return products, quicklooks.publish_series(
        run.composites, run.out, products
    ) if is_series else []


def assess(run: Run, outcome: Outcome) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Measure the result, and write the report. Returns the summary, and a row for each scene."""
    trim_heap()
    summary, scenes = conclude(run.observations, run.composites, run.out, outcome)
    record = {"plan": run.key, "without": sorted(run.failed)}
    run.store.put(plan_record_key(summary), record)
    return summary, scenes


def publish_classes(run: Run, probability: bool) -> dict[str, Any]:
    """Write a class raster and a picture for each pass."""
    with run.out.discarding_drafts():
        return classes.publish_classes(run.plan, run.masks, run.out, run.failed, probability)
