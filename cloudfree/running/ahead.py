"""Keeping the line busy with blocks that later steps are all but sure to ask for.

None of this is a task, and nothing depends on it: the step that needs a block still fetches it if
it is not there, and meets any fault itself.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from cloudfree.accuracy.outside import Outside
from cloudfree.accuracy.sample import sampled_places
from cloudfree.errors import CloudfreeError
from cloudfree.machine.shares import part
from cloudfree.machine.threads import Pool
from cloudfree.steps import Batch, Workspace
from cloudfree.steps.downloading import download_likely


def _quietly(fetch: Callable[..., object], *arguments: object) -> None:
    with suppress(CloudfreeError), part(0):
        fetch(*arguments)


class Ahead(Pool):
    """For as long as a run makes chunks. Each in flight may fetch for so many ``chunks``, or 0."""

    def __init__(self, chunks: int) -> None:
        super().__init__(1, "history")
        self._chunks, self._lock = chunks, threading.Lock()
        self._periods, self._known = set[int](), dict[int, np.ndarray]()

    def _fetch_history(self, workspace: Workspace, period: int) -> None:
        if (places := sampled_places(workspace, period)).size:
            Outside(workspace, period, places, self._known)

    @contextmanager
    def fetching(self, workspace: Workspace, chunks: Batch) -> Iterator[None]:
        """While the block masks these chunks, fetch their likely blocks and the verdict's."""
        if not self._chunks:
            yield
            return
        with self._lock:
            if (period := chunks[0].period) not in self._periods:
                self._periods.add(period)
                self.submit(_quietly, self._fetch_history, workspace, period)
        with Pool(1, "likely") as pool:
            for chunk in chunks[: self._chunks]:
                pool.submit(_quietly, download_likely, workspace, chunk)
            yield
            pool.shutdown(cancel_futures=True)
