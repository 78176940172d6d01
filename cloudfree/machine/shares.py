"""Progress as shares of shares, so that code can report its part without knowing the whole."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Share:
    """Never gives more than its size, however often its work is tried again."""

    def __init__(self, size: float, advance: Callable[[float], None]) -> None:
        self.size, self.left, self._advance = size, size, advance
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self._lock:
            amount = min(amount, self.left)
            self.left -= amount
        if amount > 0:
            self._advance(amount)


_share: ContextVar[Share | None] = ContextVar("share", default=None)


@contextmanager
def step_of(advance: Callable[[float], None], size: float = 1) -> Iterator[None]:
    """The block is worth ``size``, which ``advance`` is given bit by bit as its parts are done."""
    token = _share.set(share := Share(size, advance))
    try:
        yield
        share.advance(size)
    finally:
        _share.reset(token)


@contextmanager
def part(fraction: float) -> Iterator[None]:
    """The block is this fraction of the step or part that it lies in, if there is one."""
    if whole := _share.get():
        with step_of(whole.advance, whole.size * fraction):
            yield
    else:
        yield
