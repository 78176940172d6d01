"""A planned job at work: its scenes less those that failed, its limits and its cores."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache
from typing import Any, TypeVar

from cloudfree.errors import CloudfreeError, PassingSceneError, SceneError
from cloudfree.io.limits import UNSHOWN, Progress, RunLimits
from cloudfree.io.machine import cores
from cloudfree.io.store import Store
from cloudfree.jobs.selection import Selection, parse_bytes, parse_seconds
from cloudfree.methods.functions import Function
from cloudfree.outputs.staging import StagedOutput
from cloudfree.pipeline.disk import chunks_that_fit
from cloudfree.pipeline.runner import SOURCE_ATTEMPTS
from cloudfree.sensors.scene import Skipped
from cloudfree.steps.filling import composites_for
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.checking import check_faults
from cloudfree.steps.plan.sizing import space_for

T = TypeVar("T")
R = TypeVar("R")
#: Takes a chunk or a tile, and its part of the progress bar.
Work = Callable[[T, Progress], R]

_FETCHING = 3  # chunks at once, so that the line is not idle between one and the next


def limits_of(job: Selection) -> RunLimits:
    """From ``--max-wait``, ``--store`` and ``--store-limit``. A dry run makes no room."""
    if getattr(job, "dry_run", False):
        return RunLimits.outside_a_run(parse_seconds(job.max_wait))
    size = parse_bytes(job.store_limit, on_disk=True) if job.store_limit else None
    return RunLimits(parse_seconds(job.max_wait), job.store_url, size)


class Run:
    """A plan, and what works on it. A cluster's workers are sent only the stored plan's key."""

    def __init__(
        self, plan: Plan, key: str, limits: RunLimits, without: Sequence[str] = ()
    ) -> None:
        self.plan, self.key, self.limits = plan, key, limits
        self.store, self.out = Store(plan.job.store_url, limits), StagedOutput(plan.job.out, limits)
        #: By scene id, why it could not be read.
        self.failed = dict.fromkeys(without, "")
        #: By piece or by square, the keys of the blocks and the evidence that it has used.
        self.used = defaultdict[Hashable, set[str]](set)
        #: By piece, its share of the progress bar.
        self.progress: dict[str, Progress] = {}
        self.cores = min(cores(), plan.chunks_at_once)
        self._faults = Counter[tuple[Any, str]]()
        # A cluster's worker has no queues, since each of its threads has a step of its own.
        self._cores: Executor | int = 1
        self._line: Executor | int = 1
        self._open()

    def _open(self) -> None:
        self.observations = Observations.of(self.plan, self.store, self.failed)
        self.masks, self.composites = self.observations.masks, composites_for(self.observations)

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_worker, (self.key, self.plan.functions, self.limits, tuple(self.failed))

    @cached_property
    def chunks_that_fit(self) -> float:
        """How many chunks' blocks the store can hold at once, which may be less than one."""
        return chunks_that_fit(space_for(self.plan, self.masks.used), self.limits)

    @property
    def all_blocks_fit(self) -> bool:
        """Whether the store can hold those of every chunk, so that none has to make room."""
        chunks = len(self.masks.tiling.chunk_windows) * len(self.plan.made)
        return self.chunks_that_fit >= chunks

    def note_used(self, user: Hashable, found: Sequence[list[str]]) -> int:
        """Keep these keys until a piece or square is finished. Returns how many there are."""
        if not self.limits.workers:  # a worker would never hear that it is
            self.used[user].update(*found)
        return sum(map(len, found))

    def skipping_faulty_scenes(self, work: Callable[[], T], log: Any) -> T:
        """Call ``work`` again for each scene that it cannot read, with that scene left out.

        A scene that fails anywhere is left out everywhere, so that it leaves no seam.
        """
        while True:
            try:
                return work()
            except PassingSceneError:
                continue
            except SceneError as error:
                for scene, reason in error.reasons.items():
                    self.failed[scene] = f"{reason} (tried {SOURCE_ATTEMPTS} times)"
                    log.warning("Skipped %s: %s", scene, self.failed[scene])
            plan = self.plan
            # A scene that is only history fails no job.
            own = [Skipped(id=n, reason=why) for n, why in self.failed.items() if n in plan.extents]
            check_faults(plan.job, len(plan.extents) - len(own), [*plan.skipped, *own])
            self._open()

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """In this block, chunks queue for the cores and for the line, the oldest first."""
        self.limits.free_cores = threading.Semaphore(self.cores)
        try:
            with (
                ThreadPoolExecutor(self.cores, "core") as self._cores,
                ThreadPoolExecutor(_FETCHING, "fetch") as self._line,
            ):
                yield
        finally:
            self._cores, self._line, self.limits.free_cores = 1, 1, None

    def compute(self, work: Work[T, R], items: Sequence[T], progress: Progress) -> list[R]:
        """Map over chunks or tiles on the run's cores, which keeps steps within ``--memory``."""

        def on_a_core(item: T, own: Progress) -> R:
            with self.limits.free_cores or nullcontext():
                return work(item, own)

        return self._map(self._cores, on_a_core, items, progress)

    def fetch(
        self,
        work: Work[T, R],
        items: Sequence[T],
        progress: Progress = UNSHOWN,
        queued: bool = True,
    ) -> list[R]:
        """The same for work that waits for the network, and so takes no core."""
        return self._map(self._line if queued else 1, work, items, progress)

    def _map(
        self, threads: Executor | int, work: Work[T, R], items: Sequence[T], progress: Progress
    ) -> list[R]:
        def one(item: T) -> R:
            self.limits.check_cancelled()
            try:
                with progress.part(1 / len(items)) as own:
                    return work(item, own)
            except SceneError as error:
                raise self._counted(error, item) from error

        return self.limits.map(one, items, threads)

    def _counted(self, error: SceneError, item: Any) -> SceneError:
        """A step's attempts may each meet another fault, so a scene has its own on each item."""
        self._faults.update((item, scene) for scene in error.reasons)
        lasting = {
            scene: reason
            for scene, reason in error.reasons.items()
            if self._faults[item, scene] >= SOURCE_ATTEMPTS
        }
        return SceneError(lasting) if lasting else PassingSceneError(error.reasons)


def read_plan(text: str | bytes, functions: tuple[Function, ...]) -> Plan:
    """Every process works from the stored text, or one's key could have 30 and another's 30.0."""
    return Plan.model_validate_json(text).model_copy(update={"functions": functions})


@lru_cache(maxsize=8)
def _on_worker(
    key: str, functions: tuple[Function, ...], limits: RunLimits, without: tuple[str, ...]
) -> Run:
    if not (stored := Store(limits.store, limits).get(key)):
        raise CloudfreeError(
            f"The run's plan is not in the store {limits.store}. Run the job again; with Dask, on "
            "a store that all workers share."
        )
    return Run(read_plan(bytes(stored.payload), functions), key, limits, without)
