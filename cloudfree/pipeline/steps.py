"""The steps of every command. A flow runs each as a Prefect task of the same name."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict
from datetime import UTC, date, datetime
from functools import wraps
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from cloudfree.accuracy.calibration import calibrate
from cloudfree.accuracy.coverage import Tally
from cloudfree.accuracy.outside import Outside
from cloudfree.accuracy.ranking import rank
from cloudfree.accuracy.sample import sampled_places
from cloudfree.errors import CloudfreeError, PassingError
from cloudfree.jobs.composite import Job
from cloudfree.machine.limits import RunLimits
from cloudfree.machine.resources import trim_heap
from cloudfree.machine.shares import step_of
from cloudfree.pipeline.disk import fit_to_disks
from cloudfree.pipeline.pieces import Chain, Piece, Step
from cloudfree.pipeline.run import Run, read_plan
from cloudfree.pipeline.warm_up import compiling_ahead
from cloudfree.plan import Plan, make_plan
from cloudfree.plan.methods import build_masks
from cloudfree.plan.periods import scheduled_window
from cloudfree.products import classes, publishing, quicklooks, series
from cloudfree.rasters.remnants import Remnants
from cloudfree.report import swipe
from cloudfree.report.summary import Outcome, conclude, plan_record_key
from cloudfree.steps import Batch, Subset, Workspace, classifying, compositing, downloading, masking
from cloudfree.steps.enough import choice_for
from cloudfree.steps.series import composite_series
from cloudfree.store import make_key, open_store

T = TypeVar("T")

_BASE_TILES = 4  # are reduced together, since they share the blocks of overviews


def with_dates(job: Job, today: date | None = None) -> Job:
    """A job with ``--look-back`` and no dates takes the periods before ``today``."""
    if job.look_back is None or job.start or job.end:
        return job
    start, end = scheduled_window(job, today or datetime.now(UTC).date())
    return job.model_copy(update={"start": start, "end": end})


def plan_of(job: Job) -> Plan:
    """The plan that a composite would have now, for a search or a reader that makes no image."""
    return make_plan(with_dates(job).with_all_candidates(), open_store(job.store_url), True)


def search(job: Job, limits: RunLimits, assessed: bool, closing: Sequence[str]) -> tuple[Plan, str]:
    """Find and check the scenes, and plan the grid and the chunks. A verdict needs history too.

    ``closing`` names the files that the run will write last, which must not be the user's. Returns
    the plan, and the key under which a cluster's workers and the viewer find it.
    """
    store = open_store(job.store_url)
    store.prepare()
    publishing.check_output(job, closing)
    # A local search keeps Python busy, so there is no waiting to fill.
    with compiling_ahead(job) if job.is_remote else nullcontext():
        plan = make_plan(job, store, assessed)
    fit_to_disks(plan, limits, writes_images=assessed)
    text = plan.model_dump_json()
    store.put(key := make_key("plans", text), {}, text.encode())
    return read_plan(text, plan.functions), key


def _of_a_piece(step: Callable[[Run, Piece], T]) -> Callable[[Run, Piece], T]:
    """On whichever machine the step runs, it keeps to the run's limits."""

    @wraps(step)
    def within_limits(run: Run, piece: Piece) -> T:
        bar = run.progress.get(piece.name)
        share = step_of(bar.advance, bar.size * piece.shares.get(step.__name__, 0)) if bar else None
        with run.limits.in_force(), share or nullcontext():
            return step(run, piece)

    return within_limits


@_of_a_piece
def download_for_masks(run: Run, piece: Piece) -> int:
    """Fetch what the masks read, from the periods and their history. Returns how many blocks.

    Local files are read in place, and only checked.
    """
    tiles = piece.tiles if run.workspace.passes.is_remote else piece.tiles[:1]
    # It does not queue behind bands, since the piece's other steps all wait for it.
    found = run.fetch(classifying.download_for_masks, [tiles], queued=False)
    return run.note_used(piece.square, found)


@_of_a_piece
def reduce_to_cells(run: Run, piece: Piece) -> int:
    """Store each pass as cells, for the masks that compare passes. Returns how many tiles."""
    bases = piece.base_tiles
    groups = [bases[at : at + _BASE_TILES] for at in range(0, len(bases), _BASE_TILES)]
    run.compute(classifying.reduce_to_cells, groups)
    return len(bases)


@_of_a_piece
def classify(run: Run, piece: Piece) -> int:
    """Store each mask's evidence for the passes that have none yet. Returns how many tiles."""
    run.note_used(piece.square, run.compute(classifying.classify, piece.tiles))
    return len(piece.tiles)


@_of_a_piece
def mask(run: Run, piece: Piece) -> int:
    """Turn the evidence into one bit for each pixel and pass. Returns how many chunks."""

    def make(workspace: Workspace, chunk: Subset) -> None:
        masking.make_mask(workspace, chunk)
        if enough := workspace.plan.job.enough:  # here, since a download holds no core
            choice_for(workspace, chunk, enough)

    return len(run.compute(make, piece.read))


@_of_a_piece
def mask_with_classes(run: Run, piece: Piece) -> int:
    """The same, but keeping each pixel's class, for a class raster."""

    def make(workspace: Workspace, chunk: Subset) -> None:
        masking.make_classes(workspace, chunk)

    return len(run.compute(make, piece.missing))


@_of_a_piece
def download_likely_blocks(run: Run, piece: Piece) -> int:
    """Keep the line busy while a slow mask is made. Returns how many blocks."""

    def download(workspace: Workspace, chunk: Subset) -> list[str]:
        with suppress(PassingError):  # nothing depends on these blocks
            return downloading.download_likely(workspace, chunk)
        return []

    return run.note_used(piece.name, run.fetch(download, piece.read))


@_of_a_piece
def download_clear_blocks(run: Run, piece: Piece) -> int:
    """Fetch the output's bands, less the blocks that the mask rejects whole. Returns how many."""
    return run.note_used(piece.name, run.fetch(downloading.download_clear, piece.read))


@_of_a_piece
def composite(run: Run, piece: Piece) -> list[dict[str, Any]]:
    """Reduce the clear observations by each rule. Returns a tally for each period."""
    # Pieces of fewer chunks than there are cores are composited side by side.
    room = int(run.plan.remnant_bytes * min(len(piece.missing) / run.cores, 1))
    remnants = Remnants(run.plan.grid, piece.missing, run.cores, room)
    missing = set(piece.missing)

    def make(workspace: Workspace, chunk: Subset) -> dict[str, Any]:
        with remnants.for_chunk(chunk) if room and chunk in missing else nullcontext():
            tally = compositing.composite(workspace, chunk)
        if chunk in missing and not run.all_blocks_fit:
            swipe.keep_pass(workspace, chunk)
        return tally

    tallies = zip(piece.chunks, run.compute(make, piece.chunks), strict=True)
    by_period = groupby(tallies, lambda each: each[0].period)
    return [asdict(Tally.of(tally for _, tally in own)) for _, own in by_period]


@_of_a_piece
def fit_through_time(run: Run, piece: Piece) -> int:
    """Composite all periods of each window from one read. Returns how many windows."""

    def make(workspace: Workspace, chunks: Batch) -> None:
        composite_series(workspace, chunks)
        for chunk in () if run.all_blocks_fit else chunks:
            swipe.keep_pass(workspace, chunk)

    in_order = sorted(piece.missing, key=lambda chunk: (chunk.window, chunk.period))
    windows = [tuple(own) for _, own in groupby(in_order, lambda chunk: chunk.window)]
    return len(run.compute(make, windows))


CLASSIFYING = (download_for_masks, reduce_to_cells, classify)


def chain(
    run: Run,
    title: str,
    steps: Sequence[Step],
    key: Callable[[Workspace, Subset], Any],
    is_done: Callable[[Workspace, Subset], bool],
) -> Chain:
    """Those of these steps that have anything to do for this run."""
    workspace = run.workspace
    masks, is_remote = workspace.masking.masks, workspace.passes.is_remote
    # These are rough times for the progress bar. A step that takes none is left out.
    masking = 0.1 if workspace.masking.is_quick else 0.7
    times = {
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
    beside = download_likely_blocks if guesses and downloading.can_guess_blocks(workspace) else None
    return Chain(title, timed, key, is_done, CLASSIFYING, beside)


def rank_methods(run: Run, job: Job) -> list[dict[str, Any]]:
    """Try each mask and rule on a sample. ``run`` is planned with all, and ``job`` is as given."""
    candidates = {",".join(job.mask): run.workspace.masking.masks}
    if job.compare:
        candidates = {name: build_masks([name], run.plan.mask_setup()) for name in job.mask}
    return rank(run.workspace, candidates)


def calibrate_errors(run: Run, outcome: Outcome) -> dict[int, dict[str, Any]]:
    """Hide values that were seen, and measure by them how wrong the estimates are."""
    with_gaps = [period for period, tally in outcome.tallies.items() if tally.estimated]
    return calibrate(run.workspace, with_gaps)


def download_history(run: Run) -> int:
    """Fetch what the verdict reads of the passes outside each period. Returns how many it has."""
    known = dict[int, np.ndarray]()
    with suppress(CloudfreeError):  # the verdict meets any fault itself
        for period in run.plan.made:
            if (places := sampled_places(run.workspace, period)).size:
                Outside(run.workspace, period, places, known)
    return len(known)


def publish(run: Run, periods: Sequence[int], outcome: Outcome) -> list[dict[str, Any]]:
    """Write these periods' images, counts and STAC items."""
    products = []
    for period in periods:
        scenes, errors = outcome.tallies[period].used, outcome.calibrations.get(period, {})
        products += publishing.publish(run.workspace, run.out, period, scenes, errors)
    return products


def publish_pictures(run: Run, outcome: Outcome) -> tuple[list[Any], list[Any]]:
    """Write the quick-looks, and each rule's animation and stack. Returns products and series."""
    products = quicklooks.publish_quicklooks(run.workspace, run.out, outcome.products)
    is_series = len(outcome.tallies) > 1 or run.plan.job.stack
    return products, series.publish_series(run.workspace, run.out, products) if is_series else []


def assess(run: Run, outcome: Outcome) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Measure the result, and write the report. Returns the summary, and a row for each scene."""
    trim_heap()
    summary, scenes = conclude(run.workspace, run.out, outcome, run.limits)
    record = {"plan": run.key, "without": sorted(run.failed)}
    run.workspace.store.put(plan_record_key(summary), record)
    return summary, scenes


def publish_classes(run: Run, probability: bool) -> dict[str, Any]:
    """Write a class raster and a picture for each pass."""
    with (out := run.out).discarding_drafts():
        return classes.publish_classes(run.workspace, out, run.failed, probability)
