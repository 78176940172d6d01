"""How a flow tells its caller how far it has got."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    """Shows progress, as the command line's bar does."""

    def stage(self, name: str, total: int | None) -> None: ...

    def advance(self) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def stage(name: str, total: int | None = None) -> None:
    """A new stage begins, of ``total`` steps if that is known."""
    if listener := _listener.get():
        listener.stage(name, total)


def advance() -> None:
    """One step of the stage is done. It may be called from any thread."""
    if listener := _listener.get():
        listener.advance()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the progress of flows in this block to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
