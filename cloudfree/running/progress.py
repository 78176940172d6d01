"""How a flow tells its caller how far it has got, and what it is waiting for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cloudfree.hosts.traffic import Traffic
from cloudfree.machine.shares import step_of


class Listener:
    """Shows progress, as the command line's bar does. This one shows nothing."""

    def stage(self, name: str, total: int | None) -> None:
        """A new stage begins, of ``total`` steps if that is known."""

    def advance(self, steps: float) -> None:
        """So many steps of the stage are done, or parts of one. Any thread may say so."""

    def watch(self, traffic: Traffic) -> None:
        """The run's bytes and waits can be read from this as they change."""

    def tell(self, text: str) -> None:
        """A wait has begun or ended."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    """Whoever called the flow."""
    return _listener.get() or Listener()


def stage(name: str, total: int | None = None) -> None:
    """A new stage begins, of ``total`` steps if that is known."""
    listener().stage(name, total)


def advance(steps: float = 1) -> None:
    """So many steps of the stage are done."""
    listener().advance(steps)


@contextmanager
def whole_stage(name: str) -> Iterator[None]:
    """The block is a stage, which advances by the parts of its work."""
    stage(name, 1)
    with step_of(listener().advance):
        yield


@contextmanager
def listening(caller: Listener) -> Iterator[None]:
    """Send the progress of flows in this block to ``caller``."""
    token = _listener.set(caller)
    try:
        yield
    finally:
        _listener.reset(token)
