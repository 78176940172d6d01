"""A run's progress: a bar on a terminal or in a notebook, and elsewhere a line for each wait."""

import html
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TaskProgressColumn, TextColumn
from rich.text import Text

from cloudfree.io.limits import Listener, RunLimits
from cloudfree.io.locations import printable

#: Before so many seconds and so large a share of a stage, its time left would be a guess.
_SETTLING_SECONDS, _SETTLING_SHARE = 2, 0.002
_NOTEBOOK_SECONDS = 0.3


class _Lines(Listener):
    def tell(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)


class _Status(ProgressColumn):
    """The bytes so far, and the time left or the host that is being waited for."""

    limits = RunLimits(0)
    #: The stage, its time when it was last shown, and how much of that went to waiting.
    _stage, _shown, _waited = -1, 0.0, 0.0

    def render(self, task: Task) -> Text:
        elapsed, share = task.elapsed or 0, task.percentage / 100
        if task.id != self._stage:
            self._stage, self._shown, self._waited = task.id, 0, 0
        self._waited += (elapsed - self._shown) * bool(self.limits.waits)
        self._shown, worked = elapsed, elapsed - self._waited
        said = [str(timedelta(seconds=round(elapsed)))]
        if self.limits.fetched:
            said.append(f"{decimal(self.limits.fetched)} fetched")
        if waits := list(self.limits.waits):
            said.append(f"waiting for {', '.join(waits)}")
        elif worked > _SETTLING_SECONDS and share > _SETTLING_SHARE:
            said.append(f"{timedelta(seconds=round(worked * (1 - share) / share))} left")
        return Text(printable(", ".join(said)))


class _Bar(_Lines):
    def __init__(self, bar: Progress, status: _Status) -> None:
        self._bar, self._status, self._task = bar, status, bar.add_task("Starting", total=None)

    def stage(self, name: str, total: int | None = None) -> None:
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(name, total=total)

    def advance(self, steps: float) -> None:
        self._bar.advance(self._task, steps)

    def watch(self, limits: RunLimits) -> None:
        self._status.limits = limits


@contextmanager
def showing_progress(verbose: bool) -> Iterator[Listener]:
    """Show what the listener is told in this block, unless the run's log is shown."""
    if verbose or not sys.stderr.isatty():
        yield Listener() if verbose else _Lines()
        return
    status = _Status()
    columns = (TextColumn("{task.description}"), BarColumn(20), TaskProgressColumn(), status)
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bar:
        yield _Bar(bar, status)


def _as_html(task: Task, status: _Status) -> dict[str, Any]:
    done = "" if task.total is None else f' value="{task.percentage:.1f}"'
    text = f"{task.description}: {status.render(task)}"
    bar = f'<progress max="100"{done}></progress> {html.escape(text)}'
    return {"text/html": bar, "text/plain": text}


@contextmanager
def showing_in_notebook() -> Iterator[Listener]:
    """The same under a cell, if this is a notebook. Rich's own bar would need ipywidgets."""
    ipython = sys.modules.get("IPython")
    if not ipython or not hasattr(ipython.get_ipython(), "kernel"):
        yield Listener()
        return
    from IPython.display import display

    status, tasks, ended = _Status(), Progress(disable=True), threading.Event()
    listener = _Bar(tasks, status)
    shown = display(_as_html(tasks.tasks[0], status), raw=True, display_id=True)

    def refresh() -> None:
        while not ended.wait(_NOTEBOOK_SECONDS):
            for task in tasks.tasks:
                shown.update(_as_html(task, status), raw=True)
        shown.update({"text/html": "", "text/plain": ""}, raw=True)

    with ThreadPoolExecutor(1, "progress") as pool:
        pool.submit(copy_context().run, refresh)  # by which IPython knows the cell
        try:
            yield listener
        finally:
            ended.set()
