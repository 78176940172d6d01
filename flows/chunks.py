"""Taking chunks through their tasks: a few at a time, and again without any scene that fails."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from dataclasses import replace
from typing import Any, TypeVar

from prefect import get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact

from cloudfree.errors import SceneError
from cloudfree.flows.batches import SharedWork, batches
from cloudfree.flows.cluster import Cluster
from cloudfree.flows.progress import listener
from cloudfree.machine import cores, trim_heap
from cloudfree.masks.base import MOST_BATCH
from cloudfree.plan.inputs import check_faults
from cloudfree.scene import Skipped
from cloudfree.steps import Batch, Unit, Workspace
from cloudfree.steps.classifying import fit_tiles
from cloudfree.steps.pile import release_memory
from cloudfree.tasks import chunks
from cloudfree.tasks.run import Run
from cloudfree.tasks.step import SOURCE_ATTEMPTS

T = TypeVar("T")

_DOWNLOADS_AHEAD = 3  # chunks that fetch while others compute
_MOST_IN_FLIGHT = 256  # however large the cluster, to spare the Prefect server
_PROGRESS_SECONDS = 3


class _StoppedError(Exception):
    """Another chunk has ended the run."""


class ChunkRunner:
    """A scene that fails anywhere is left out everywhere, so that it leaves no seam."""

    def __init__(self, run: Run, cluster: Cluster | None = None) -> None:
        self.run = run
        #: By scene id, why it was left out.
        self.failed: dict[str, str] = {}
        self.downloaded = 0
        self._checked: set[str] = set()
        self._cluster = cluster
        workers = (
            min(cluster.threads, _MOST_IN_FLIGHT) if cluster else min(cores(), run.space.plan.room)
        )
        self._in_flight = workers + _DOWNLOADS_AHEAD * run.space.is_remote
        self._cores = threading.Semaphore(workers)
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._batch_size = min((mask.batch for mask in run.space.classifiers), default=MOST_BATCH)
        self._batches: dict[Unit, Batch] = {}
        self._shared = SharedWork()

    def _call(self, task: Callable[..., T], *arguments: Any) -> T:
        if self._stopped.is_set():
            raise _StoppedError
        return self._cluster.call(task, *arguments) if self._cluster else task(*arguments)

    def compute(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task that needs a core and a chunk's memory."""
        with self._cores:
            return self._call(task, *arguments)

    def download(self, run: Run, units: Batch, what: str) -> None:
        """Local files are read in place and only checked, so a scene needs but one such task."""
        passes = (each for unit in units for each in run.space.passes(unit).values())
        scenes = {scene.id for each in passes for scene in each.scenes}
        if run.space.is_remote or not self._checked or not scenes <= self._checked:
            fetched = self._call(chunks.download, run, units, what)
            with self._lock:
                self.downloaded += fetched
                self._checked |= scenes

    def _once(
        self,
        task: Callable[..., Any],
        run: Run,
        units: Sequence[Unit],
        size: int = 1,
        download: bool = True,
    ) -> None:
        """See that the task has run for each unit, sharing the work with the other chunks."""

        def work(batch: Batch) -> None:
            if download:
                self.download(run, batch, "for masks")
            self.compute(task, run, batch)

        self._shared.complete((task, run), units, work, size)

    def classify_around(self, run: Run, unit: Unit) -> None:
        """Classify, once each, the tiles that the masks of a chunk's batch depend on."""
        space = run.space
        if any(mask.learns for mask in space.masks):
            samples = fit_tiles(space, unit.period)
            self._once(chunks.prepare, run, samples)
            self._once(chunks.fit, run, samples[:1], download=False)
        if space.masks:
            tiles = (tile for each in self._batches[unit] for tile in space.tiles(each.window))
            units = [Unit(unit.period, tile) for tile in dict.fromkeys(tiles)]
            self._once(chunks.classify, run, units, self._batch_size)

    def mask(self, run: Run, unit: Unit) -> None:
        """See that the masks of a chunk's batch are in the store."""
        self.classify_around(run, unit)
        self._once(chunks.mask, run, self._batches[unit], self._batch_size, download=False)

    def without_failing_scenes(self, work: Callable[[Run], T]) -> T:
        """Call ``work``, again and again, leaving out each scene that it cannot read."""
        while True:
            try:
                return work(self.run)
            except SceneError as error:
                self._leave_out(error)

    def work_through(
        self, work: Callable[[Run, Unit], T], key: Callable[[Workspace, Unit], Any], stage: str
    ) -> dict[Unit, T]:
        """Call ``work`` for every chunk of every period that has passes.

        ``key`` identifies a chunk's result, and shows which are outdated by a scene's failing.
        """
        space = self.run.space
        periods = (
            number
            for number, period in enumerate(space.plan.periods)
            if period.passes and period.published
        )
        pending = [unit for number in periods for unit in space.units(number)]
        done: dict[Unit, tuple[Any, T]] = {}

        def attempt(unit: Unit) -> tuple[Any, T]:
            return self.without_failing_scenes(lambda run: (key(run.space, unit), work(run, unit)))

        while pending:
            before = self.run
            listener().stage(stage, len(pending))
            try:
                done |= self._each(attempt, pending)
            finally:
                release_memory()
                trim_heap()
            changed = done if self.run != before else {}
            pending = [unit for unit in changed if done[unit][0] != key(self.run.space, unit)]
        return {unit: done[unit][1] for unit in sorted(done)}

    def _each(self, work: Callable[[Unit], T], units: Sequence[Unit]) -> dict[Unit, T]:
        artifact: Any = create_progress_artifact(0, description="Chunks")
        shown = time.monotonic()
        results, self._batches = {}, batches(units, self._batch_size, self._in_flight)
        with ThreadPoolExecutor(self._in_flight, "chunk") as pool:
            futures = {pool.submit(copy_context().run, work, unit): unit for unit in units}
            try:
                for future in as_completed(futures):
                    results[futures[future]] = future.result()
                    listener().advance()
                    if time.monotonic() - shown > _PROGRESS_SECONDS or len(results) == len(units):
                        update_progress_artifact(artifact, 100 * len(results) / len(units))
                        shown = time.monotonic()
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise
        return results

    def _leave_out(self, error: SceneError) -> None:
        plan = self.run.space.plan
        with self._lock:
            for scene, reason in error.reasons.items():
                if scene not in self.failed:
                    self.failed[scene] = f"{reason} (tried {SOURCE_ATTEMPTS} times)"
                    get_run_logger().warning("Skipped %s: %s", scene, self.failed[scene])
            self.run = replace(self.run, without=tuple(sorted(self.failed)))
            faulty = [Skipped(id=scene, reason=reason) for scene, reason in self.failed.items()]
        check_faults(plan.job, len(plan.extents) - len(faulty), [*plan.skipped, *faulty])
