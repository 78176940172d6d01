"""How a flow tells its caller how far it has got."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """Hears nothing. A front door overrides what it wants to show."""

    def stage(self, name: str, total: int | None = None) -> None:
        """A new stage begins, of ``total`` steps if that is known."""

    def advance(self) -> None:
        """One step is done. Called from any thread."""


_current: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    """The listener of this run."""
    return _current.get() or Listener()


@contextmanager
def listening(new: Listener | None) -> Iterator[None]:
    """Send the progress of flows in this block to ``new``."""
    token = _current.set(new)
    try:
        yield
    finally:
        _current.reset(token)
