"""Taking a run's chunks through their tasks, a few at a time."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

from cloudfree.machine.resources import trim_heap
from cloudfree.machine.shares import part, step_of
from cloudfree.machine.spare_cores import on_one_of
from cloudfree.machine.threads import Pool, end_waiting
from cloudfree.plan import Plan
from cloudfree.plan.sizing import USUAL_CHUNK
from cloudfree.plan.space import SQUARE
from cloudfree.rasters.remnants import Remnants
from cloudfree.running import progress
from cloudfree.running.ahead import Ahead
from cloudfree.running.artifacts import ProgressArtifact
from cloudfree.running.batches import SharedWork, batches
from cloudfree.running.cluster import Cluster
from cloudfree.running.lineage import Ancestors, Lineage, call_here, take_over_from
from cloudfree.running.needs import Needs
from cloudfree.running.pace import pace_of
from cloudfree.running.run import Run
from cloudfree.running.skipping import SceneSkipper
from cloudfree.running.tasks import TaskLinks
from cloudfree.steps import Batch, Subset, Workspace
from cloudfree.steps.stack_storage import release_memory
from cloudfree.store.allowance import current_allowance

T = TypeVar("T")

_QUEUED = 8
_LONG = 1536  # pixels: over a usual chunk and its margins


class _StoppedError(Exception):
    """Another chunk has ended the run."""


class _Shares(NamedTuple):
    """Roughly what share of a chunk's time each kind of step takes, for the progress bar."""

    download_shared: float
    compute_shared: float
    download: float
    compute: float


def _shares(workspace: Workspace) -> _Shares:
    remote = workspace.passes.is_remote
    for_masks, step = (0.3 * remote, 0.1) if workspace.masking.is_quick else (2 * remote, 0.7)
    total = for_masks + 3 * step + 8 * remote + 2
    return _Shares(for_masks / total, step / total, 8 * remote / total, 2 / total)


def _place_in_order(plan: Plan, chunk: Subset) -> tuple[int, ...]:
    """Chunks that share blocks or evidence follow one another, so that those need not stay long."""
    top, left, _, _ = chunk.window
    inner = sorted({plan.base_tile, USUAL_CHUNK, 1}, reverse=True)
    places = (edge // side for side in inner for edge in (top, left))
    # Down a narrow strip, few remnants of blocks wait at one time.
    strip = left // max(plan.base_tile, 2 * USUAL_CHUNK) * bool(plan.remnant_bytes)
    return top // SQUARE, left // SQUARE, chunk.period, strip, *places


@dataclass(frozen=True)
class ChunkInFlight:
    """One attempt at one chunk, which calls its tasks through this.

    Each task costs the Prefect server time, so the quick ones are called for a whole batch of
    chunks or tiles, by whichever chunk needs them first.
    """

    runner: "ChunkRunner"
    run: Run
    subset: Subset
    #: The chunks that share their quick tasks with this one, which is among them.
    batch: Batch
    lineage: Lineage

    @cached_property
    def tiles(self) -> list[Subset]:
        """Those that the masks of the whole batch depend on, with those of a base tile together."""
        if not self.run.workspace.masking.masks:
            return []
        tiling, by_base = self.run.workspace.tiling, defaultdict(list)
        for tile in dict.fromkeys(tile for each in self.batch for tile in tiling.tiles_for(each)):
            by_base[tiling.base_tile(tile)].append(tile)
        return list(chain(*by_base.values()))

    @property
    def base_tiles(self) -> list[Subset]:
        """Those of the tiles. A lone tile that has a base to itself reads it in passing."""
        workspace = self.run.workspace
        if not any(mask.base for mask in workspace.masking.masks):
            return []
        bases = list(dict.fromkeys(map(workspace.tiling.base_tile, self.tiles)))
        is_one_place = len({each.window for each in bases}) == 1
        return [] if is_one_place and bases == self.tiles else bases

    def fetching_ahead(self) -> AbstractContextManager[None]:
        """While the block runs, fetch what later steps are all but sure to need."""
        onwards = self.batch[self.batch.index(self.subset) :]
        return self.runner.ahead.fetching(self.run.workspace, onwards)

    def compute(self, task: Callable[[Run, Subset], T]) -> T:
        """Call a task for this chunk, once a core is free."""
        with part(self.runner.shares.compute):
            return self.runner.compute(self.lineage, task, self.run, self.subset)

    def download(self, task: Callable[[Run, Batch], None]) -> None:
        """Call a download task for this chunk. It needs no core."""
        with part(self.runner.shares.download):
            self.runner.download(self.lineage, task, self.run, (self.subset,))

    def for_series(
        self,
        download: Callable[[Run, Batch], None],
        task: Callable[[Run, Batch], None],
        chunks: Batch,
    ) -> None:
        """Fetch all that these chunks of this window read, and then call one task for them all."""
        around = (each for chunk in chunks for each in self.run.workspace.tiling.around(chunk))
        if read := tuple(dict.fromkeys(around)):
            self.lineage.follow(self.runner.last_tasks(read))
            with part(self.runner.shares.download):
                self.runner.download(self.lineage, download, self.run, read)
        with part(1 - self.runner.shares.download):
            self.runner.compute(self.lineage, task, self.run, chunks)
        self.runner.ended |= dict.fromkeys(chunks, self.lineage.last)

    def _shared(
        self, call: Callable[..., object], task: Any, subsets: Sequence[Subset], size: int
    ) -> None:
        def work(batch: Batch) -> Ancestors:
            call(own := Lineage(self.lineage.last), task, self.run, batch)
            return own.last

        done = self.runner.shared.complete((task, self.run), subsets, work, size)
        self.lineage.follow(chain.from_iterable(done))

    def compute_shared(
        self, task: Callable[[Run, Batch], Any], subsets: Sequence[Subset], size: int | None = None
    ) -> None:
        """Return once some chunk has called the task for each of these chunks or tiles.

        One call takes ``size`` of them, or else as many as suit the masks.
        """
        # A tile that spans several chunks is a task's worth, and leaves the next to another core.
        is_long = any(min(each.window.shape) > _LONG for each in subsets)
        size = size or (1 if is_long else self.runner.pace.tiles_a_task)
        with part(self.runner.shares.compute_shared * bool(subsets)):
            self._shared(self.runner.compute, task, subsets, size)

    def download_shared(
        self, task: Callable[[Run, Batch], None], tiles: Sequence[Subset], size: int | None = None
    ) -> None:
        """The same for a download. Tiles within a base tile share its blocks, so it takes more."""
        plan = self.run.workspace.plan
        size = size or self.runner.pace.tiles_a_task * (plan.base_tile // plan.tile) ** 2
        with part(self.runner.shares.download_shared):
            self._shared(self.runner.download, task, tiles, size)


class ChunkRunner:
    """Gives each chunk in flight a thread, and runs its tasks here or on the cluster."""

    def __init__(self, run: Run, cluster: Cluster | None = None) -> None:
        self.scenes, self.shared = SceneSkipper(run), SharedWork()
        self.shares, self.needs = _shares(run.workspace), Needs(run.workspace)
        self._cluster, self.pace = cluster, pace_of(run.workspace, cluster)
        self.ahead, self._cores = Ahead(self.pace.ahead), threading.Semaphore(self.pace.workers)
        if allowance := current_allowance():
            allowance.need = self.needs.of
        #: By scene id, the task that checked its files. By chunk, the task that had it last.
        self._checked: dict[str, Ancestors] = {}
        self.ended: dict[Subset, Ancestors] = {}
        self._search = take_over_from(run)
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def last_tasks(self, chunks: Iterable[Subset]) -> Ancestors:
        """The tasks that had these chunks last."""
        return frozenset(chain.from_iterable(self.ended.get(each, ()) for each in chunks))

    def _call(self, lineage: Lineage, task: Callable[..., T], *arguments: Any) -> T:
        if self._stopped.is_set():
            raise _StoppedError
        caller = self._cluster.call if self._cluster else call_here
        return lineage.call(task, *arguments, caller=caller)

    def compute(self, lineage: Lineage, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task that needs a core and a chunk's memory."""
        with on_one_of(self._cores):
            return self._call(lineage, task, *arguments)

    def download(
        self, lineage: Lineage, task: Callable[[Run, Batch], None], run: Run, batch: Batch
    ) -> None:
        """Local files are read in place and only checked, so a scene needs but one such task."""
        passes = run.workspace.passes
        touching = (each for subset in batch for each in passes.touching(subset).values())
        scenes = {scene.id for each in touching for scene in each.scenes}
        if passes.is_remote or not self._checked or not scenes <= self._checked.keys():
            self._call(lineage, task, run, batch)
            with self._lock:
                self._checked |= dict.fromkeys(scenes, lineage.last)
        elif lineage.last == self._search:
            lineage.follow(chain.from_iterable(self._checked[scene] for scene in scenes))

    def for_each_chunk(
        self,
        work: Callable[[ChunkInFlight], T],
        key: Callable[[Workspace, Subset], Any],
        stage: str,
        chunks: Sequence[Subset] | None = None,
        is_last: bool = False,
    ) -> dict[Subset, T]:
        """Call ``work`` for these ``chunks``, or else for all of every period that gets an image.

        ``key`` identifies a chunk's result. Where a scene's failing changes it, the chunk is made
        again. ``is_last`` says that no later stage reads the chunks' blocks.
        """
        workspace = self.scenes.run.workspace
        pending = workspace.tiling.all_chunks() if chunks is None else chunks
        pending = sorted(pending, key=partial(_place_in_order, workspace.plan))
        done: dict[Subset, tuple[Any, T]] = {}

        def attempt(chunk: Subset, batch: Batch) -> tuple[Any, T]:
            def keyed(run: Run) -> tuple[Any, T]:
                lineage = Lineage(self.ended.get(chunk, self._search))
                own = ChunkInFlight(self, run, chunk, batch, lineage)
                made = key(run.workspace, chunk), work(own)
                self.ended[chunk] = own.lineage.last
                self.needs.finish(run.workspace, [chunk] * is_last)
                return made

            return self.scenes.attempt(keyed)

        while pending:
            before = self.scenes.run
            progress.stage(stage, len(pending))
            try:
                done |= self._in_threads(attempt, pending)
            finally:
                release_memory()
                trim_heap()
            run = self.scenes.run
            changed = done if run != before else {}
            pending = [chunk for chunk in changed if done[chunk][0] != key(run.workspace, chunk)]
        return {chunk: done[chunk][1] for chunk in sorted(done)}

    def _in_threads(
        self, work: Callable[[Subset, Batch], T], chunks: Sequence[Subset]
    ) -> dict[Subset, T]:
        artifact, listener = ProgressArtifact(len(chunks)), progress.listener()
        pace, plan, results = self.pace, self.scenes.run.workspace.plan, dict[Subset, T]()
        batch_of = batches(chunks[: pace.lead], 1, 1) | batches(
            chunks[pace.lead :], pace.chunks_a_batch, pace.in_flight, pace.periods_a_batch
        )
        room = 0 if self._cluster else plan.remnant_bytes
        remnants = Remnants(plan.grid, chunks, pace.in_flight, room)

        def advance(steps: float) -> None:
            listener.advance(steps)
            artifact.advance(steps)

        def counted(chunk: Subset) -> T:
            with step_of(advance), remnants.for_chunk(chunk) if room else nullcontext():
                return work(chunk, batch_of[chunk])

        waiting, running = iter(chunks), dict[Future[T], Subset]()
        links = TaskLinks()
        with Pool(pace.in_flight, "chunk") as pool:
            try:
                while len(results) < len(chunks):
                    # A few are queued, so that none waits while the artifact is being updated.
                    more = islice(waiting, _QUEUED * pace.in_flight - len(running))
                    running |= {pool.submit(counted, chunk): chunk for chunk in more}
                    for future in wait(running, 1, FIRST_COMPLETED).done:
                        results[running.pop(future)] = future.result()
                    links.drop_new()
                    artifact.show(is_done=len(results) == len(chunks))
            except BaseException:
                self._stopped.set()
                end_waiting()
                raise
        return results
