"""Cutting a plan into large pieces, and taking each piece through a chain of steps."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from cloudfree.errors import SceneError, StoreError
from cloudfree.geo.grid import Window
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.machine import trim_heap
from cloudfree.io.size_limit import size_limits
from cloudfree.io.store import digest
from cloudfree.pipeline.run import Run
from cloudfree.pipeline.runner import Runner, Started
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.sizing import SQUARE
from cloudfree.steps.stack_storage import release_memory
from cloudfree.steps.tiling import Batch, Subset, Tiling

#: In pixels. A piece of this side takes seconds, beside which a Prefect task costs nothing.
LONGEST_SIDE = 4096
#: A remote job has this many pieces if it can, since the last one is made with the line idle.
_REMOTE_PIECES = 4
#: So many chunks are masked and fetched ahead of those being composited. With fewer, the line is
#: idle while a slow mask is made.
_CHUNKS_AHEAD = 12
_PIECES_IN_STORE = 3  # one is composited, one is fetched, and one is masked
_MOST_AT_ONCE = 256  # however large the cluster, to spare the Prefect server
_ASKING = 8  # threads that ask the store what it has

Step = Callable[[Run, "Piece"], Any]


@dataclass(frozen=True)
class Piece:
    """A large square of the image, with the periods that are made together."""

    #: Such as "2024-06 r0 c1".
    name: str
    periods: tuple[int, ...]
    chunks: Batch
    #: The pieces of one such square follow one another, and share the blocks that masks read.
    square: Hashable
    #: The rest is set for each chain. This identifies the piece's results.
    key: str = ""
    #: The chunks whose results the store lacks, and those whose masks and scenes they read.
    missing: Batch = ()
    read: Batch = ()
    #: The tiles and the base tiles that those masks need, less those of earlier pieces.
    tiles: Batch = ()
    base_tiles: Batch = ()
    #: By a step's name, its share of the piece's time.
    shares: Mapping[str, float] = field(default_factory=dict)

    @contextmanager
    def progress(self, run: Run, step: Step) -> Iterator[Progress]:
        """The block is that step's part of the bar, which a cluster's workers do not have."""
        with run.progress.get(self.name, UNSHOWN).part(self.shares.get(step.__name__, 0)) as own:
            yield own


class Goal(NamedTuple):
    """What identifies a chunk's result, and whether the chunk needs no more work."""

    key: Callable[[Subset], Any]
    is_done: Callable[[Subset], bool]


class Chain(NamedTuple):
    """The steps that each piece goes through, and what they leave in the store for a chunk."""

    title: str
    #: In order, each with roughly its time.
    steps: Mapping[Step, float]
    #: Asked anew for each attempt, since keys change when a scene is left out.
    goal: Callable[[Run], Goal]
    #: The steps that an earlier piece does for the tiles that it shares with later ones.
    shared: Collection[Step]
    #: One more step, which runs beside the others. Only the last waits for it.
    beside: Step | None


def _chunks_a_piece(run: Run, cluster_threads: int) -> int:
    """For a fit through time, a window counts as one chunk with all its periods."""
    plan, windows = run.plan, run.masks.tiling.chunk_windows
    pixels = math.prod(min(plan.chunk, side) for side in plan.window.shape)
    chunks = len(windows) * (1 if plan.job.fits_through_time else len(plan.made))
    most = LONGEST_SIDE**2 // pixels
    if run.masks.passes.is_remote:
        # Chunks that are out of step with the scenes' blocks share those within a piece.
        least = max(plan.chunk**2 // pixels, 4 if plan.cache_bytes else 1)
        most = min(most, max(chunks // _REMOTE_PIECES, least))
    if cluster_threads:
        most = min(most, chunks // (2 * cluster_threads))
    return max(int(min(most, run.chunks_that_fit / _PIECES_IN_STORE)), 1)


def _name(plan: Plan, periods: Sequence[int], window: Window, side: int) -> str:
    row, col = (
        max(own, first) // side - first // side
        for own, first in zip(window[:2], plan.window[:2], strict=True)
    )
    return f"{period_labels(plan, periods)} r{row} c{col}" if plan.periods[1:] else f"r{row} c{col}"


def period_labels(plan: Plan, periods: Sequence[int]) -> str:
    """Such as "2024-06", or "2024-01 to 2024-04"."""
    ends = (plan.periods[number].label for number in (periods[0], periods[-1]))
    return " to ".join(dict.fromkeys(ends))


def cut_into_pieces(plan: Plan, tiling: Tiling, most_chunks: int) -> list[Piece]:
    """In the order of work. A piece has several periods if the image is smaller than it."""
    windows = tiling.chunk_windows
    side = plan.chunk << math.isqrt(most_chunks).bit_length() - 1
    # Pieces follow one another within each of these squares, whose tiles or blocks they share.
    sides = [side * max(each // side, 1) for each in (SQUARE, plan.base_tile, plan.tile, side)]
    together = len(plan.made) if plan.job.fits_through_time else most_chunks // len(windows) or 1
    groups = [tuple(plan.made[at : at + together]) for at in range(0, len(plan.made), together)]

    # Chunks that share blocks follow one another, down a strip, so that few cached blocks wait.
    strip = max(plan.base_tile, 2 * plan.chunk)
    by_place = defaultdict[tuple[int, ...], list[Window]](list)
    for window in sorted(windows, key=lambda each: (each.left // strip, each.top, each.left)):
        by_place[tuple(edge // each for each in sides for edge in window[:2])].append(window)
    order = sorted((place[:2], periods, place) for place in by_place for periods in groups)
    return [
        Piece(
            _name(plan, periods, by_place[place][0], side),
            periods,
            tuple(Subset(period, window) for period in periods for window in by_place[place]),
            (outer, periods),
        )
        for outer, periods, place in order
    ]


class Pieces:
    """A run's pieces, a few of which are under way at a time."""

    def __init__(self, run: Run, runner: Runner, search: Started[Any], threads: int) -> None:
        self._run, self._runner, self._threads = run, runner, threads
        self.all = cut_into_pieces(run.plan, run.masks.tiling, _chunks_a_piece(run, threads))
        #: By a piece's name, the step that had it last.
        self.last = {piece.name: search for piece in self.all}
        #: The chunks that the last chain made.
        self.made: set[Subset] = set()

    def through(self, chain: Chain) -> list[Any]:
        """Take every piece through the chain. Returns what its last step gave for each."""
        run, finished = self._run, dict[str, tuple[str, Started[Any]]]()
        self.made = set()
        try:
            with run.queueing():
                try:
                    run.skipping_faulty_scenes(
                        partial(self._attempt, chain, finished), self._runner.log
                    )
                except BaseException:
                    run.limits.cancelled.set()  # or the queues would first be worked off
                    raise
        finally:
            release_memory()
            trim_heap()
        self.last = {piece.name: finished[piece.name][1] for piece in self.all}
        return [each.result() for each in self.last.values()]

    def _has_room(self, pieces: Sequence[Piece]) -> bool:
        """Whether the last of these may start while the others, the oldest first, are under way."""
        run, is_series = self._run, self._run.plan.job.fits_through_time
        sizes = [len(each.chunks) // (len(each.periods) if is_series else 1) for each in pieces]
        ahead = _CHUNKS_AHEAD if run.masks.passes.is_remote else 0
        if self._threads:
            is_wanted = len(pieces) <= 2 * self._threads
        else:  # those after the oldest keep the cores and the line busy once it ends
            is_wanted = sum(sizes[1:-1]) < run.cores + ahead
        fits = sum(sizes) <= run.chunks_that_fit and len(pieces) <= _MOST_AT_ONCE
        return len(pieces) == 1 or (is_wanted and fits)

    def _attempt(self, chain: Chain, finished: dict[str, tuple[str, Started[Any]]]) -> None:
        """What an earlier attempt has finished is made again only if it had a faulty scene."""
        run, steps = self._run, list(chain.steps)
        pieces = [
            (piece, owners)
            for piece, owners in _with_work(run, self.all, chain)
            if piece.name not in finished or finished[piece.name][0] != piece.key
        ]
        run.limits.listener.stage(chain.title, sum(len(piece.chunks) for piece, _ in pieces))
        advance = run.limits.listener.advance
        run.progress = {piece.name: Progress(len(piece.chunks), advance) for piece, _ in pieces}
        last_of_square = {piece.square: piece.name for piece, _ in pieces}
        waiting, under_way = deque(pieces), dict[str, tuple[Piece, list[Started[Any]]]]()

        def start(piece: Piece, owners: Sequence[str]) -> None:
            earlier = [under_way[name][1] for name in owners if name in under_way]
            after, started = [self.last[piece.name]], list[Started[Any]]()
            beside = [self._runner.submit(chain.beside, run, piece, after)] if chain.beside else []
            for place, step in enumerate(steps):
                after = [*after, *beside] if step is steps[-1] else after
                started.append(self._runner.submit(step, run, piece, after))
                after = [started[place]]
                if step in chain.shared:
                    after += [each[place] for each in earlier]
            under_way[piece.name] = piece, [*started[:-1], *beside, started[-1]]
            self.made.update(piece.missing)

        def finish_oldest() -> None:
            piece, started = next(iter(under_way.values()))
            finished[piece.name] = piece.key, [*map(self._runner.finish, started)][-1]
            del under_way[piece.name]
            run.progress[piece.name].advance(len(piece.chunks))
            self._release(piece.name)
            if last_of_square[piece.square] == piece.name:
                self._release(piece.square)

        try:
            while waiting or under_way:
                busy = [piece for piece, _ in under_way.values()]
                if waiting and self._has_room([*busy, waiting[0][0]]):
                    start(*waiting.popleft())
                else:
                    finish_oldest()
        except SceneError as error:
            # The others may still read the scene. Any other fault of theirs will come again.
            for started in (each for _, own in under_way.values() for each in own):
                try:
                    self._runner.finish(started)
                except Exception as other:
                    if type(other) is SceneError:
                        error.reasons |= other.reasons
            raise

    def _release(self, user: Hashable) -> None:
        keys = self._run.used.pop(user, ())
        for limit in size_limits(self._run.limits):
            limit.release(keys)


@contextmanager
def pieces_of(
    run: Run, runner: Runner, search: Started[Any], cluster: str | None = None
) -> Iterator[Pieces]:
    """For as long as the block runs, the runner has workers for them."""

    def share_done() -> float:
        shares = list(run.progress.values())
        total = sum(each.size for each in shares)
        return 1 - sum(each.left for each in shares) / total if total else 0

    for function in run.plan.functions if cluster else ():
        function.check_copied()
    with runner.workers(cluster, share_done) as threads:
        yield Pieces(run, runner, search, threads)


def _with_work(
    run: Run, pieces: Sequence[Piece], chain: Chain
) -> Iterator[tuple[Piece, list[str]]]:
    """Each piece with what it has to do, and the earlier pieces that classify tiles for it.

    All results are looked for at once, which also keeps them from making room for blocks.
    """
    goal = chain.goal(run)

    def is_done(chunk: Subset) -> bool:
        with suppress(StoreError):  # the steps will meet the fault too, and are tried again
            return goal.is_done(chunk)
        return False

    chunks = [chunk for piece in pieces for chunk in piece.chunks]
    found = run.limits.map(is_done, chunks, _ASKING if run.store.folder.fs else 1)
    done = dict(zip(chunks, found, strict=True))

    total, tiling = sum(chain.steps.values()), run.masks.tiling
    shares = {step.__name__: time / total for step, time in chain.steps.items()}
    tile_owners, base_owners = dict[Subset, str](), dict[Subset, str]()
    for piece in pieces:
        missing = tuple(chunk for chunk in piece.chunks if not done[chunk])
        read = dict(each for chunk in missing for each in run.composites.read_for(chunk).items())
        needed = dict.fromkeys(tile for chunk in read.values() for tile in tiling.tiles_for(chunk))
        tiles = [tile for tile in needed if tile_owners.setdefault(tile, piece.name) == piece.name]
        bases = dict.fromkeys(map(tiling.base_tile, tiles))
        own = [base for base in bases if base_owners.setdefault(base, piece.name) == piece.name]
        owners = {*map(tile_owners.__getitem__, needed), *map(base_owners.__getitem__, bases)}
        keys = [goal.key(chunk) for chunk in piece.chunks]
        work = replace(
            piece,
            key=digest(run.store.url, keys),
            missing=missing,
            read=tuple(read),
            tiles=tuple(tiles),
            base_tiles=tuple(own),
            shares=shares,
        )
        yield work, sorted(owners - {piece.name})
