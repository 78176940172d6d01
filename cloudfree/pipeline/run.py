"""A planned job at work: its scenes less those that failed, its limits and its cores."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any, TypeVar

from cloudfree.errors import CloudfreeError, PassingSceneError, SceneError
from cloudfree.jobs.selection import Selection, parse_bytes, parse_seconds
from cloudfree.machine.limits import RunLimits, limits_in_force
from cloudfree.machine.resources import cores
from cloudfree.machine.shares import Share, part
from cloudfree.machine.spare_cores import on_one_of
from cloudfree.machine.threads import Pool
from cloudfree.pipeline.disk import chunks_that_fit, remove_overflow
from cloudfree.pipeline.runner import SOURCE_ATTEMPTS
from cloudfree.plan import Plan
from cloudfree.plan.inputs import check_faults
from cloudfree.plugins.functions import Function
from cloudfree.products.staging import StagedOutput
from cloudfree.sensors.scene import Skipped
from cloudfree.steps import Workspace
from cloudfree.store import open_store

T = TypeVar("T")
R = TypeVar("R")

_FETCHING = 3  # chunks at once, so that the line is not idle between one and the next


def limits_of(job: Selection) -> RunLimits:
    """From ``--max-wait``, ``--store`` and ``--store-limit``."""
    size = parse_bytes(job.store_limit, on_disk=True) if job.store_limit else None
    return RunLimits(parse_seconds(job.max_wait), job.store_url, size)


@contextmanager
def within_limits(job: Selection) -> Iterator[RunLimits]:
    """The block is a whole run of the job, unless it lies within one already."""
    if limits := limits_in_force():
        yield limits
        return
    with limits_of(job).in_force() as limits:
        yield limits
        remove_overflow(limits)


class Run:
    """What each step is given. A cluster's workers are sent only the key of its stored plan."""

    def __init__(
        self, plan: Plan, key: str, limits: RunLimits, without: Sequence[str] = ()
    ) -> None:
        self.plan, self.key, self.limits = plan, key, limits
        self.workspace = Workspace.open(plan, open_store(plan.job.store_url), without)
        #: By scene id, why it could not be read.
        self.failed = dict.fromkeys(without, "")
        #: By piece or by square, the keys of the blocks and the evidence that it has used.
        self.used = defaultdict[Hashable, set[str]](set)
        #: By piece, its share of the progress bar.
        self.progress: dict[str, Share] = {}
        self.cores = min(cores(), plan.chunks_at_once)
        self._faults = Counter[tuple[Any, str]]()
        self._cores: Pool | None = None
        self._line: Pool | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_worker, (self.key, self.plan.functions, self.limits, tuple(self.failed))

    @property
    def out(self) -> StagedOutput:
        return StagedOutput(self.plan.job.out, self.limits.id)

    @cached_property
    def chunks_that_fit(self) -> float:
        """How many chunks' blocks the store can hold at once, which may be less than one."""
        return chunks_that_fit(self.plan, self.limits)

    @property
    def all_blocks_fit(self) -> bool:
        """Whether the store can hold those of every chunk, so that none has to make room."""
        chunks = len(self.workspace.tiling.chunk_windows) * len(self.plan.made)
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
            self.workspace = Workspace.open(plan, self.workspace.store, self.failed)

    @contextmanager
    def taking_turns(self) -> Iterator[None]:
        """In this block, chunks queue for the cores and for the line, the oldest first."""
        self._free = threading.Semaphore(self.cores)
        try:
            with Pool(self.cores, "core") as self._cores, Pool(_FETCHING, "fetch") as self._line:
                yield
        finally:
            self._cores = self._line = None

    def compute(self, work: Callable[[Workspace, T], R], items: Sequence[T]) -> list[R]:
        """Map over chunks or tiles on the run's cores, which keeps steps within ``--memory``."""

        def on_a_core(workspace: Workspace, item: T) -> R:
            with on_one_of(self._free):
                return work(workspace, item)

        return self._map(self._cores, on_a_core if self._cores else work, items)

    def fetch(
        self, work: Callable[[Workspace, T], R], items: Sequence[T], queued: bool = True
    ) -> list[R]:
        """The same for work that waits for the network, and so takes no core."""
        return self._map(self._line if queued else None, work, items)

    def _map(
        self, pool: Pool | None, work: Callable[[Workspace, T], R], items: Sequence[T]
    ) -> list[R]:
        """A cluster's worker has no ``pool``, since each of its threads has a step of its own."""

        def one(item: T) -> R:
            self.limits.check_cancelled()
            try:
                with part(1 / len(items)):
                    return work(self.workspace, item)
            except SceneError as error:
                raise self._counted(error, item) from error

        return pool.map_all(one, items) if pool else list(map(one, items))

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
    with limits.in_force():
        stored = open_store(limits.store).get(key)
    if stored is None:
        raise CloudfreeError(
            f"The run's plan is not in the store {limits.store}. Run the job again; with Dask, on "
            "a store that all workers share."
        )
    return Run(read_plan(bytes(stored.payload), functions), key, limits, without)
