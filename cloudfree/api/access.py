"""Reading outside a run, as a lazy Dataset and the viewer do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cloudfree.hosts.traffic import Traffic, counting
from cloudfree.jobs.selection import Selection, parse_bytes
from cloudfree.store.allowance import Allowance, allowing


class Access:
    """A job's patience and store limit, for reads that happen whenever they are asked for."""

    def __init__(self, store: str, limit: int | None, patience: float) -> None:
        self._settings, self._allowance = (store, limit, patience), Allowance(store, limit)

    @classmethod
    def of(cls, job: Selection, patience: float) -> "Access":
        """With the job's own store and limit."""
        limit = parse_bytes(job.store_limit, on_disk=True) if job.store_limit else None
        return cls(job.store_url, limit, patience)

    def __reduce__(self) -> tuple[Any, ...]:
        return Access, self._settings

    @contextmanager
    def granted(self) -> Iterator[None]:
        """Each block has a traffic of its own, so that a host that was given up is tried again."""
        with counting(Traffic(self._settings[2])), allowing(self._allowance):
            yield
