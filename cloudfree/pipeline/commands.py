"""Each command as its steps in order. The ``Runner`` says whether they are Prefect's tasks."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from cloudfree.accuracy.coverage import Tally
from cloudfree.jobs.assessment import Assessment
from cloudfree.jobs.composite import Classifying, Job
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import Training
from cloudfree.machine.shares import step_of
from cloudfree.machine.threads import Pool
from cloudfree.models.registry import classifier
from cloudfree.pipeline import log, steps, study_steps
from cloudfree.pipeline.pieces import Pieces, Step, pieces_of
from cloudfree.pipeline.run import Run, within_limits
from cloudfree.pipeline.runner import Runner, Started
from cloudfree.plan.estimate import describe
from cloudfree.plan.space import SQUARE
from cloudfree.products.staging import OvertakenError
from cloudfree.report.summary import CLOSING, FINDINGS_CLOSING, Outcome
from cloudfree.steps import Subset, Workspace
from cloudfree.steps.compositing import is_read, is_stored
from cloudfree.steps.keys import chunk_keys, own_keys
from cloudfree.steps.masking import classes_key, mask_key
from cloudfree.steps.training import reading_job

AnyJob = TypeVar("AnyJob", bound=Selection)
Summary = dict[str, Any]


def composite(job: Job, runner: Runner) -> Summary:
    """Search; then for each piece download, classify, mask and composite; publish and assess."""
    job = _settled(steps.with_dates(job))
    if job.dry_run:
        return describe(steps.plan_of(job))
    with within_limits(job):
        job, notes = _with_trained_mask(job, runner)
        job, ranking = _with_best_method(job, runner)
        run, search = _search(job, runner, CLOSING, assessed=True)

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
    job: Job, runner: Runner, closing: tuple[str, ...] = (), assessed: bool = False
) -> tuple[Run, Started[Any]]:
    with within_limits(job) as limits, step_of(limits.listener.advance):
        limits.listener.stage("Searching", 1)
        search = runner.call(steps.search, job, limits, assessed, closing)
    plan, key = search.result()
    log.tell_plan(runner.log, plan)
    return Run(plan, key, limits), search


def _has_mask(workspace: Workspace, chunk: Subset) -> bool:
    return workspace.store.has(mask_key(workspace, chunk))


def _composite_pieces(run: Run, pieces: Pieces) -> tuple[dict[int, Tally], int]:
    """Returns each period's tally, and how many chunks the store lacked."""
    masking: tuple[Step, ...] = (*steps.CLASSIFYING, steps.mask)

    # Every mask comes first for a rule that ranks the passes over the whole region, and in a store
    # that cannot hold the blocks which masks read beside those of one chunk.
    ranks = any(rule.uses_clear_share for rule in run.workspace.rules)
    if ranks or (run.chunks_that_fit < 1 and max(run.plan.window.shape) <= SQUARE):
        pieces.through(
            steps.chain(run, "Masking", masking, mask_key, _has_mask if ranks else is_read)
        )
        masking = ()

    reading: tuple[Step, ...] = (*masking, steps.download_clear_blocks)
    made = set[Subset]()
    # A gap is corrected from its neighbours, so every piece is fitted before any is finished.
    if run.plan.job.fits_through_time:
        fitting = (*reading, steps.fit_through_time)
        pieces.through(steps.chain(run, "Fitting through time", fitting, own_keys, is_read))
        reading, made = (), pieces.made

    compositing = (*reading, steps.composite)
    results = pieces.through(steps.chain(run, "Compositing", compositing, chunk_keys, is_stored))

    untouched = asdict(Tally([run.workspace.tiling.untouched_pixels]))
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
    with Pool(1, "history") as beside:  # the line would be idle while the files are written
        history = []
        if outcome.computed and run.workspace.passes.is_remote and run.all_blocks_fit:
            history.append(beside.submit(runner.call, steps.download_history, run, after=every))
        try:
            written = [
                runner.call(steps.publish, run, own, outcome, after=before[own]) for own in before
            ]
            outcome.products = [product for each in written for product in each.result()]
            drawn = runner.call(steps.publish_pictures, run, outcome, after=written)
            outcome.products, outcome.series = drawn.result()
        except Exception:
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

    def has_classes(workspace: Workspace, chunk: Subset) -> bool:
        return workspace.store.has(classes_key(workspace, chunk))

    with within_limits(job) as limits:
        options = job.model_dump(exclude={"probability"}, exclude_unset=True)
        run, search = _search(Job.from_options(options), runner, ("classes.json",))
        chain = (*steps.CLASSIFYING, steps.mask_with_classes)
        with pieces_of(run, runner, search) as pieces:
            pieces.through(steps.chain(run, "Classifying", chain, classes_key, has_classes))
        limits.listener.stage("Writing")
        after = list(pieces.last.values())
        return runner.call(steps.publish_classes, run, job.probability, after=after).result()


def train(job: Training, runner: Runner) -> Summary:
    """Search, sample, fit each kind of model, and publish."""
    job = _settled(job)
    with within_limits(job) as limits:
        run, search = _search(reading_job(job), runner, ("training.json",))
        limits.listener.stage("Sampling")
        drawn = run.skipping_faulty_scenes(
            lambda: runner.call(study_steps.sample, run, job, after=[search]), runner.log
        )

        kinds, fitted = list(dict.fromkeys(classifier(name).kind for name in job.model)), []
        limits.listener.stage("Fitting", len(kinds))
        for kind in kinds:
            fitted.append(runner.call(study_steps.fit, run, job, kind, after=[drawn]))
            limits.listener.advance(1)
        return runner.call(
            study_steps.publish_models, run, job, drawn.result(), kinds, after=fitted
        ).result()


def assess(job: Assessment, runner: Runner) -> Summary:
    """One of the studies, chosen by the options that the job has."""
    job = _settled(job)
    if job.kind == "methods":
        return composite(job.reading_job(), runner)
    with within_limits(job):
        if job.kind == "masks":
            return _compare_masks(job, runner).result()[0]
        if job.kind == "land cover":
            return _compare_products(job, runner).result()[0]
        return runner.call(study_steps.estimate_areas, job).result()[0]


def _compare_masks(job: Assessment, runner: Runner) -> Started[study_steps.Published]:
    run, search = _search(job.reading_job(), runner, FINDINGS_CLOSING)
    chain = (*steps.CLASSIFYING, steps.mask)
    with pieces_of(run, runner, search) as pieces:
        pieces.through(steps.chain(run, "Classifying", chain, mask_key, lambda *chunk: False))
    after = list(pieces.last.values())
    return run.skipping_faulty_scenes(
        lambda: runner.call(study_steps.compare_masks, run, job, after=after), runner.log
    )


def _compare_products(job: Assessment, runner: Runner) -> Started[study_steps.Published]:
    drawn, trials = runner.call(study_steps.sample_land_cover, job), []
    with within_limits(job) as limits, (study := drawn.result()).out.discarding_drafts():
        limits.listener.stage("Fitting", len(job.product) * len(study.kinds))
        for product in range(len(job.product)):
            for kind in study.kinds:
                fitting = (study_steps.fit_land_cover, study, product, kind)
                trials.append(runner.call(*fitting, after=[drawn]))
                limits.listener.advance(1)
        scores = [each.result() for each in trials]
        return runner.call(study_steps.compare_products, study, scores, after=trials)
