"""How far a run has come, for whoever is watching."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """A part of a progress bar. It never gives more than its size, however often it is retried."""

    def __init__(self, size: float, advance: Callable[[float], None]) -> None:
        self.size, self.left, self._advance = size, size, advance
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            amount = min(amount, self.left)
            self.left -= amount
        if amount > 0:
            self._advance(amount)

    @contextmanager
    def part(self, fraction: float) -> Iterator["Progress"]:
        """The block is this fraction of the work. What it has not reported counts when it ends."""
        own = Progress(self.size * fraction, self.advance)
        yield own
        own.advance(own.size)


#: For work that no bar shows.
UNSHOWN = Progress(0, lambda amount: None)
