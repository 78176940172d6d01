"""Where a chunk's stack is held: written pass by pass, and read back a few rows at a time."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

from cloudfree.errors import StoreError
from cloudfree.io.folder import Folder
from cloudfree.io.machine import trim_heap

_MOST_PART_BYTES = 128 * 2**20  # once a stack is in a file, holding more of it gains nothing

# Kept from one chunk to the next: the system takes longer to hand over pages than we to fill them.
_spare: list[np.ndarray] = []


def _laid_out(memory: np.ndarray, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    passes, planes, pixels = shape
    values = memory[: 2 * passes * planes * pixels].view(np.int16).reshape(shape)
    return values, memory[values.nbytes :][: passes * pixels].reshape(passes, pixels)


class StackStorage:
    """int16 (pass, plane, pixel) values with uint8 (pass, pixel) origins, kept in memory.

    A series keeps its weights in place of origins.
    """

    is_in_memory = True

    def __init__(self, memory: np.ndarray, shape: tuple[int, int, int]) -> None:
        self._values, self._origins = _laid_out(memory, shape)

    @contextmanager
    def filling(self, place: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield one pass's values and origins, to be filled."""
        yield self._values[place], self._origins[place]

    def arrange(self, places: Sequence[int]) -> None:
        """Keep only the first passes, as many as there are ``places``, and in that order."""
        for array in (self._values, self._origins):
            now = list(range(len(places)))
            for place, own in enumerate(places):
                if (other := now.index(own)) != place:
                    array[[place, other]] = array[[other, place]]
                    now[place], now[other] = own, now[place]
        self._values, self._origins = self._values[: len(places)], self._origins[: len(places)]

    def whole(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """One pass's values and origins, as they were filled. They last until the next call."""
        return self._values[place], self._origins[place]

    def part(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Every pass's values and origins for these pixels. They last until the next call."""
        return self._values[..., start:stop], self._origins[:, start:stop]


class _FileStorage(StackStorage):
    """Read and written, and not mapped, since mapped pages count as the process's memory."""

    is_in_memory = False

    def __init__(self, memory: np.ndarray, shape: tuple[int, int, int], file: IO[bytes]) -> None:
        self._memory, self._shape, self._file = memory, shape, file
        self._pass = np.empty((2 * shape[1] + 1) * shape[2], np.uint8)
        #: By place, where in the file each pass that was filled begins.
        self._starts: dict[int, int] = {}
        super().__init__(self._pass, (1, *shape[1:]))

    @contextmanager
    def filling(self, place: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield self._values[0], self._origins[0]
        self._file.seek(place * self._pass.size)
        self._file.write(self._pass.data)
        self._starts[place] = place * self._pass.size

    def arrange(self, places: Sequence[int]) -> None:
        self._starts = {place: self._starts[own] for place, own in enumerate(places)}
        self._shape = (len(places), *self._shape[1:])

    def _read(self, start: int, out: np.ndarray) -> None:
        self._file.seek(start)
        if self._file.readinto(out) != out.nbytes:  # type: ignore[attr-defined]
            raise OSError("it was cut short")

    def whole(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        self._read(self._starts[place], self._pass)
        return self._values[0], self._origins[0]

    def part(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        passes, planes, pixels = self._shape
        values, origins = _laid_out(self._memory, (passes, planes, stop - start))
        for place, first in sorted(self._starts.items()):
            for plane, line in enumerate([*values[place], origins[place]]):
                self._read(first + 2 * plane * pixels + start * line.itemsize, line)
        return values, origins


@contextmanager
def _borrowed(size: int) -> Iterator[np.ndarray]:
    memory = np.empty(0, np.uint8)
    with suppress(IndexError):
        memory = _spare.pop()
    memory = memory if memory.size == size else np.empty(size, np.uint8)
    yield memory
    _spare.append(memory)


def release_memory() -> None:
    """Give back what is kept for the next stack, to make room for other work."""
    if _spare:
        _spare.clear()
        trim_heap()


@contextmanager
def open_storage(
    shape: tuple[int, int, int, int], pixel_bytes: int, room: int, store: Folder
) -> Iterator[tuple[StackStorage, int]]:
    """For (pass, plane, rows, columns) in ``room`` bytes, and else in a nameless file as well.

    Yields the storage, and how many rows of it can be had at a time.
    """
    (passes, planes, height, width), row_bytes = shape, max(pixel_bytes * shape[3], 1)
    size, flat = max(room, row_bytes), (passes, planes, height * width)
    with _borrowed(size) as memory:
        if size // row_bytes >= height:
            yield StackStorage(memory, flat), height
            return
        rows = max(1, min(size, _MOST_PART_BYTES) // row_bytes)
        try:
            with tempfile.TemporaryFile(dir=store.scratch_folder) as file:
                yield _FileStorage(memory, flat, file), rows
        except OSError as error:
            raise StoreError(
                f"Cannot keep a temporary file in {store.scratch_folder}: {error}. Make room "
                "there, or give more --memory."
            ) from error
