"""Where the viewer is, so that a run can link to its own map and files."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from prefect.runtime import flow_run
from prefect.variables import Variable

#: The viewer of ``cloudfree serve``. As a link, it works under any name that the server has.
BESIDE_THE_UI = "/viewer"
#: The variable on the Prefect server, which every worker can read.
_VARIABLE = "cloudfree_viewer"

_assumed: ContextVar[str | None] = ContextVar("viewer", default=None)


def announce_viewer(address: str) -> None:
    """Tell later runs on this server."""
    Variable.set(_VARIABLE, address, overwrite=True)


@contextmanager
def viewer_beside_the_ui() -> Iterator[None]:
    """For runs on the embedded server, whose records are looked at through ``cloudfree serve``."""
    token = _assumed.set(BESIDE_THE_UI)
    try:
        yield
    finally:
        _assumed.reset(token)


def map_of_this_run() -> str | None:
    """Its address, with a slash at the end. None if the server has no viewer."""
    viewer = _assumed.get() or Variable.get(_VARIABLE)
    return f"{viewer}/runs/{flow_run.id}/" if viewer else None
