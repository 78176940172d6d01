"""Each command as its steps in order. The ``Runner`` says whether they are Prefect's tasks."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cloudfree.accuracy.coverage import Tally
from cloudfree.io.store import Store
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import Training
from cloudfree.models.registry import classifier
from cloudfree.outputs.report.summary import FINDINGS_LAST_FILES, LAST_FILES, Outcome
from cloudfree.outputs.staging import OvertakenError
from cloudfree.pipeline import log, steps, study_steps
from cloudfree.pipeline.disk import remove_overflow
from cloudfree.pipeline.pieces import Goal, Pieces, Step, pieces_of
from cloudfree.pipeline.run import Run
from cloudfree.pipeline.runner import Runner, Started
from cloudfree.steps.plan.estimate import describe
from cloudfree.steps.plan.sizing import SQUARE
from cloudfree.steps.tiling import Subset
from cloudfree.steps.training import reading_job

AnyJob = TypeVar("AnyJob", bound=Selection)
Summary = dict[str, Any]


def run_command(
    command: Callable[[AnyJob, Runner], Summary], job: AnyJob, runner: Runner
) -> Summary:
    """One of the commands below as a whole run, which leaves no work behind if it succeeds."""
    summary = command(job, runner)
    remove_overflow(runner.limits)
    return summary


def composite(job: Job, runner: Runner) -> Summary:
    """Search; then for each piece download, classify, mask and composite; publish and assess."""
    job = _settled(steps.with_dates(job))
    if job.dry_run:
        store = Store(job.store_url, runner.limits)
        return describe(steps.plan_of(job, store), store)
    job, notes = _with_trained_mask(job, runner)
    job, ranking = _with_best_method(job, runner)
    run, search = _search(job, runner, LAST_FILES, assessed=True)

    with pieces_of(run, runner, search, job.dask or runner.default_cluster()) as pieces:
        tallies, computed = _composite_pieces(run, pieces)
    cached = sum(len(piece.chunks) for piece in pieces.all) - computed
    runner.log.info("Chunks: %d computed, and %d taken from the store.", computed, cached)

    outcome = Outcome(run.failed, computed, cached, tallies, notes, ranking)
    before = defaultdict[tuple[int, ...], list[Started[Any]]](list)
    for piece in pieces.all:
        before[piece.periods].append(pieces.last[piece.name])
    with run.out.discarding_drafts():
        # Files that were found in place are written again only if another run replaces them.
        with suppress(OvertakenError):
            return _publish_and_assess(run, runner, outcome, before)
        return _publish_and_assess(run, runner, outcome, before)


def _settled(job: AnyJob) -> AnyJob:
    """With absolute paths, and in one form whether it came from Python or through a server."""
    return job.from_options(job.anchor(job.model_dump(), Path.cwd()))


def _search(
    job: Job, runner: Runner, last_files: tuple[str, ...] = (), assessed: bool = False
) -> tuple[Run, Started[Any]]:
    runner.limits.listener.stage("Searching")
    search = runner.call(steps.search, job, runner.limits, assessed, last_files)
    plan, key = search.result()
    log.tell_plan(runner.log, plan)
    return Run(plan, key, runner.limits), search


def _masks(run: Run) -> Goal:
    return Goal(run.masks.key, run.masks.has)


def _masks_of_unread(run: Run) -> Goal:
    return Goal(run.masks.key, run.composites.is_read)


def _evidence(run: Run) -> Goal:
    """A stored mask does not show that its evidence is still there."""
    return Goal(run.masks.key, lambda chunk: False)


def _classes(run: Run) -> Goal:
    return Goal(run.masks.classes_key, run.masks.has_classes)


def _fits(run: Run) -> Goal:
    return Goal(run.composites.own_keys, run.composites.is_read)


def _images(run: Run) -> Goal:
    return Goal(run.composites.keys, run.composites.is_stored)


def _composite_pieces(run: Run, pieces: Pieces) -> tuple[dict[int, Tally], int]:
    """Returns each period's tally, and how many chunks the store lacked."""
    masking: tuple[Step, ...] = (*steps.CLASSIFYING, steps.mask)

    # Every mask comes first for a rule that ranks the passes over the whole region, and in a store
    # that cannot hold the blocks which masks read beside those of one chunk.
    ranks = any(rule.takes.clear_share for rule in run.composites.rules)
    if ranks or (run.chunks_that_fit < 1 and max(run.plan.window.shape) <= SQUARE):
        pieces.through(steps.chain(run, "Masking", masking, _masks if ranks else _masks_of_unread))
        masking = ()

    reading: tuple[Step, ...] = (*masking, steps.download_clear_blocks)
    made = set[Subset]()
    # A gap is corrected from its neighbours, so every piece is fitted before any is finished.
    if run.plan.job.fits_through_time:
        fitting = (*reading, steps.fit_through_time)
        pieces.through(steps.chain(run, "Fitting through time", fitting, _fits))
        reading, made = (), pieces.made

    compositing = (*reading, steps.composite)
    results = pieces.through(steps.chain(run, "Compositing", compositing, _images))

    untouched = asdict(Tally([run.masks.tiling.untouched_pixels]))
    parts = {period: [untouched] for period in run.plan.made}
    for piece, tallies in zip(pieces.all, results, strict=True):
        for period, tally in zip(piece.periods, tallies, strict=True):
            parts[period].append(tally)
    return {period: Tally.of(own) for period, own in parts.items()}, len(made | pieces.made)


def _publish_and_assess(
    run: Run, runner: Runner, outcome: Outcome, before: dict[tuple[int, ...], list[Started[Any]]]
) -> Summary:
    """``before`` has, by the periods that were made together, their pieces' last steps."""
    stage, every = run.limits.listener.stage, [each for own in before.values() for each in own]
    if run.plan.job.fits_through_time:
        stage("Calibrating errors")
        calibrated = runner.call(steps.calibrate_errors, run, outcome, after=every)
        outcome.calibrations, before = calibrated.result(), {own: [calibrated] for own in before}

    stage("Writing")
    # The line would be idle while the files are written.
    with ThreadPoolExecutor(1, "history") as beside:
        history = []
        if outcome.computed and run.masks.passes.is_remote and run.all_blocks_fit:
            # Prefect finds its flow run in the context of the calling thread.
            call = partial(runner.call, steps.download_history, run, after=every)
            history.append(beside.submit(copy_context().run, call))
        try:
            written = [
                runner.call(steps.publish, run, own, outcome, after=before[own]) for own in before
            ]
            outcome.products = [product for each in written for product in each.result()]
            drawn = runner.call(steps.publish_pictures, run, outcome, after=written)
            outcome.products, outcome.series = drawn.result()
        except BaseException:
            run.limits.cancelled.set()
            raise

    stage("Assessing")
    after = [drawn, *(each.result() for each in history)]
    summary, _ = runner.call(steps.assess, run, outcome, after=after).result()
    log.tell_result(runner.log, summary, run.plan, run.failed)
    return summary


def _with_trained_mask(job: Job, runner: Runner) -> tuple[Job, list[str]]:
    """The job with a new model file in place of ``--mask trained``, and the training's warnings."""
    if "trained" not in job.mask:
        return job, []
    trained = train(Training.within(job), runner)
    masks = tuple(trained["model"] if name == "trained" else name for name in job.mask)
    return job.model_copy(update={"mask": masks}), trained["warnings"]


def _with_best_method(job: Job, runner: Runner) -> tuple[Job, list[dict[str, Any]]]:
    """The job with the winners of ``--compare`` or ``--rule auto``, and how each method did."""
    if not (job.compare or "auto" in job.rule):
        return job.with_all_candidates(), []
    run, search = _search(job.with_all_candidates(), runner)
    run.limits.listener.stage("Ranking methods")
    ranking = run.skipping_faulty_scenes(
        lambda: runner.call(steps.rank_methods, run, job, after=[search]).result(), runner.log
    )
    masks = (ranking[0]["mask"],) if job.compare else job.mask
    best = {"mask": masks, "rule": (ranking[0]["rule"],), "compare": False}
    return job.model_copy(update=best), ranking


def classify(job: Classifying, runner: Runner) -> Summary:
    """Search; then for each piece download, classify and mask; publish."""
    options = job.model_dump(exclude={"probability"}, exclude_unset=True)
    run, search = _search(Job.from_options(options), runner, ("classes.json",))
    chain = (*steps.CLASSIFYING, steps.mask_with_classes)
    with pieces_of(run, runner, search) as pieces:
        pieces.through(steps.chain(run, "Classifying", chain, _classes))
    runner.limits.listener.stage("Writing")
    after = list(pieces.last.values())
    return runner.call(steps.publish_classes, run, job.probability, after=after).result()


def train(job: Training, runner: Runner) -> Summary:
    """Search, sample, fit each kind of model, and publish."""
    job = _settled(job)
    run, search = _search(reading_job(job), runner, ("training.json",))
    runner.limits.listener.stage("Sampling")
    drawn = run.skipping_faulty_scenes(
        lambda: runner.call(study_steps.sample, run, job, after=[search]), runner.log
    )

    kinds, fitted = list(dict.fromkeys(classifier(name).kind for name in job.model)), []
    runner.limits.listener.stage("Fitting", len(kinds))
    for kind in kinds:
        fitted.append(runner.call(study_steps.fit, run, job, kind, after=[drawn]))
        runner.limits.listener.advance(1)
    return runner.call(
        study_steps.publish_models, run, job, drawn.result(), kinds, after=fitted
    ).result()


def assess(job: Assessment, runner: Runner) -> Summary:
    """One of the studies, chosen by the options that the job has."""
    job = _settled(job)
    if job.kind == "methods":
        return composite(job.reading_job(), runner)
    if job.kind == "masks":
        return _compare_masks(job, runner).result()[0]
    if job.kind == "land cover":
        return _compare_products(job, runner).result()[0]
    return runner.call(study_steps.estimate_areas, job, runner.limits).result()[0]


def _compare_masks(job: Assessment, runner: Runner) -> Started[study_steps.Published]:
    run, search = _search(job.reading_job(), runner, FINDINGS_LAST_FILES)
    chain = (*steps.CLASSIFYING, steps.mask)
    with pieces_of(run, runner, search) as pieces:
        pieces.through(steps.chain(run, "Classifying", chain, _evidence))
    after = list(pieces.last.values())
    return run.skipping_faulty_scenes(
        lambda: runner.call(study_steps.compare_masks, run, job, after=after), runner.log
    )


def _compare_products(job: Assessment, runner: Runner) -> Started[study_steps.Published]:
    drawn, trials = runner.call(study_steps.sample_land_cover, job, runner.limits), []
    with (study := drawn.result()).out.discarding_drafts():
        runner.limits.listener.stage("Fitting", len(job.product) * len(study.kinds))
        for product in range(len(job.product)):
            for kind in study.kinds:
                fitting = (study_steps.fit_land_cover, study, product, kind)
                trials.append(runner.call(*fitting, after=[drawn]))
                runner.limits.listener.advance(1)
        scores = [each.result() for each in trials]
        return runner.call(study_steps.compare_products, study, scores, after=trials)
