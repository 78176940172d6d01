"""Moving a run's files into its output folder all together, while no other run does."""

import re
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock

from cloudfree.errors import CloudfreeError, InputError, StoreError
from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.s3 import status_of
from cloudfree.outputs.ownership import LIST, SUMMARIES, Ownership, fingerprint

_LOCK = ".cloudfree-lock"
#: A bucket's lock is an object, which a killed run leaves behind. A living run renews it.
_STALE_SECONDS = 120
#: A write's condition did not hold, or another write was under way. Services differ in their words.
_NOT_MET, _CONFLICT = 412, 409
_NOT_IMPLEMENTED = 501
_RENEWALS = 5  # tries

_PREFIX = ".cloudfree-staging-"
_ABANDONED_SECONDS = 7 * 86_400
#: These point at the other files, so they come last, and the summary last of all.
_LAST = (".vrt", ".json", "catalog.json", ".html", *SUMMARIES)
#: What GDAL and QGIS keep beside a raster, and show in place of what it now holds.
_SIDE_FILE = re.compile(
    r"(?P<whole>.+\.(tif|vrt|png))(\.(ovr|msk|aux|aux\.xml))+|(?P<stem>.+)\.(aux|rrd)",
    re.IGNORECASE,
)
_MOST_NAMED = 5


@contextmanager
def locked(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold the folder. Yields what must be called now and then, for as long as it is held."""
    if not folder.fs:
        with folder.faults("write to"), FileLock(Path(folder.root, _LOCK), mode=0o666):
            yield lambda: None
        return
    if not folder.is_s3:  # conditional writes are S3's
        yield lambda: None
        return
    lock = _BucketLock(folder)
    with folder.faults("write to"):
        while not lock.take():
            time.sleep(0.2)
    try:
        yield lock.renew
    finally:
        lock.release()


class _BucketLock:
    """Each write is conditional and has new content, so that only one can follow a given ETag."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._content, self._etag = folder, b"", ""

    def _write(self, **condition: str) -> bool:
        folder, content = self._folder, uuid4().hex.encode()
        path = f"{folder.root}/{_LOCK}"
        try:
            answer = folder.remote(folder.fs.pipe_file, path, content, **condition)
        except OSError as error:
            if status_of(error) == _NOT_IMPLEMENTED and "IfMatch" in condition:
                # Such a service can only create a lock, so two runs may both replace a stale one.
                folder.delete(_LOCK)
                return self._write(IfNoneMatch="*")
            is_gone = isinstance(error, FileNotFoundError) and "IfMatch" in condition
            if status_of(error) not in (_NOT_MET, _CONFLICT) and not is_gone:
                raise
            # A write whose answer was lost is sent again, and is then refused because of itself.
            if folder.read(_LOCK) != content:
                return False
            answer = folder.head(_LOCK)
        self._content, self._etag = content, answer["ETag"]
        return True

    def take(self) -> bool:
        """Create the lock, or replace a stale one. False if another run has it."""
        if self._write(IfNoneMatch="*"):
            return True
        try:
            held = self._folder.head(_LOCK)
        except FileNotFoundError:
            return False
        # By the service's clock, since this machine's may be minutes out.
        now = parsedate_to_datetime(held["ResponseMetadata"]["HTTPHeaders"]["date"])
        is_stale = (now - held["LastModified"]).total_seconds() > _STALE_SECONDS
        return is_stale and self._write(IfMatch=held["ETag"])

    def _is_ours(self) -> bool:
        return self._folder.read(_LOCK) == self._content

    def renew(self) -> None:
        with self._folder.faults("write to"):
            # Another run's try for the lock can make this write conflict, and leave the lock ours.
            for _ in range(_RENEWALS):
                if self._is_ours() and self._write(IfMatch=self._etag):
                    return
        raise StoreError(
            f"Another run took over {self._folder.url} while this one was moving its files in. "
            "Run the job again."
        )

    def release(self) -> None:
        if self._is_ours():
            self._folder.delete(_LOCK)


class OvertakenError(CloudfreeError):
    """Another run replaced files that this one had found in place."""


@dataclass(frozen=True)
class Earlier:
    """What becomes of earlier results in the folder, by their names."""

    replaced: list[str]
    #: Those that stay, and could be taken for this run's.
    left: list[str]
    #: The new names of side files that would have shown a replaced raster's old pixels.
    set_aside: list[str]

    @property
    def warnings(self) -> list[str]:
        said = (
            (self.replaced, "Files of an earlier run were replaced"),
            (
                self.left,
                "Files of an earlier run were left in the output folder, and are not this run's",
            ),
            (self.set_aside, "Overviews and statistics of the earlier pixels were renamed to"),
        )
        return [f"{text}: {_listed(names)}." for names, text in said if names]

    def told_in(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """The summary with these lists and their warnings."""
        earlier = {"replaced": self.replaced, "left": self.left}
        return {**summary, "warnings": [*summary["warnings"], *self.warnings], "earlier": earlier}


def _is_left(own: Collection[str], is_like: Callable[[str], bool], name: str) -> bool:
    return name not in own and is_like(name)


def _listed(names: Sequence[str]) -> str:
    rasters_first = sorted(names, key=lambda name: not name.endswith((".tif", ".vrt")))
    more = len(names) - _MOST_NAMED
    return ", ".join(rasters_first[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


class StagedOutput(Folder):
    """Writes go to a hidden folder until ``close``. Reads see what is published."""

    def __init__(self, url: str, limits: RunLimits) -> None:
        super().__init__(url, "output folder", limits)
        self._published = Folder(url, self.role, limits)
        self._drafts = Folder(f"{self.url}/{_PREFIX}{limits.id}", self.role, limits)

    def write(self, name: str, *parts: bytes | memoryview) -> None:
        self._drafts.write(name, *parts)

    @contextmanager
    def staged(self, name: str) -> Iterator[Path]:
        with self._drafts.staged(name) as path:
            yield path

    def waiting(self) -> list[str]:
        """The names of the files that are not yet moved into place."""
        return [name for name, _, _ in self._drafts.walk() if not name.endswith(".partial")]

    def fingerprints(self, names: Collection[str]) -> dict[str, str]:
        """Those of waiting files."""
        return {name: fingerprint(self._drafts, name) or "" for name in names}

    def has(self, prints: Mapping[str, str]) -> bool:
        """Whether files with these names and fingerprints are published."""
        return all(fingerprint(self, name) == own for name, own in prints.items())

    def check_writable(self) -> None:
        self._published.check_writable()

    def check_free(self, names: Collection[str], owned: Ownership | None = None) -> dict[str, str]:
        """Refuse to write over a user's file. Returns the fingerprints of ours with these names."""
        owned = owned or Ownership(self._published)
        found = {name: own for name in names if (own := fingerprint(self, name))}
        if theirs := [name for name, own in found.items() if not owned.is_ours(name, own)]:
            raise InputError(
                f"--out {self.url} holds another {_listed(theirs)}, which cloudfree did not write "
                "or which has been changed since, and which would be lost. Move that away, or "
                "give another folder."
            )
        return found

    def close(
        self,
        name: str,
        write_last: Callable[[Earlier], dict[str, Any]],
        kept: Mapping[str, str] | None = None,
        is_like: Callable[[str], bool] = lambda name: True,
    ) -> dict[str, Any]:
        """Have the last files written, and move all into place, ending with the summary ``name``.

        ``kept`` has the fingerprints of published files that the summary names too. ``is_like``
        says which of the earlier files that stay could be taken for this run's. Each move is
        atomic, and a failed call can be repeated.
        """
        kept, last_files = kept or {}, (name, "catalog.json", "report.html", "assessment.html")
        while True:
            owned = Ownership(self._published)
            prints = self.fingerprints([each for each in self.waiting() if each not in last_files])
            found, own = self.check_free(prints, owned), {*prints, *kept, *last_files}
            replaced = sorted(each for each in found if found[each] != prints[each])
            before = owned.written_with(name, partial(_is_left, own, is_like))
            stale = self._stale_sides([each for each in prints if found.get(each) != prints[each]])
            summary = write_last(Earlier(replaced, sorted(before), sorted(stale.values())))
            self.write_json(name, summary)
            last = self.fingerprints(set(self.waiting()) - prints.keys())
            with locked(self._published) as renew:
                if self.read(LIST) != owned.text:
                    continue  # another run has closed since the folder was looked at
                if not self.has({each: kept[each] for each in kept.keys() - prints}):
                    raise OvertakenError(f"Other runs keep replacing the files in {self.url}.")
                self.check_free(last, owned)
                owned.record(name, before | prints | last)
                # Should the moves fail part-way, no summary is better than a false one.
                if replaced:
                    self.delete(name)
                for side, new_name in stale.items():
                    self._put(f"{self.root}/{side}", new_name)
                    self.delete(side)
                self._move_in([*prints, *last], renew)
                return summary

    def _stale_sides(self, changing: Collection[str]) -> dict[str, str]:
        """A new name for each side file of these rasters. It may hold a user's notes, and stays."""
        rasters = {name for name in changing if name.endswith((".tif", ".vrt", ".png"))}
        # A VRT's text stays the same when the parts in its folder change.
        rasters |= {f"{name.rpartition('/')[0]}.vrt" for name in rasters if "/" in name}
        there = {name for name, _, _ in self._published.walk()} if rasters else set()
        stale = {}
        for name in there:
            side = _SIDE_FILE.fullmatch(name)
            if side and (side["whole"] or f"{side['stem']}.tif") in rasters:
                names = (f"{name}.{number}.bak" for number in count(1))
                stale[name] = next(each for each in names if each not in there)
        return stale

    def _move_in(self, names: Collection[str], renew: Callable[[], None]) -> None:
        def place(name: str) -> int:
            return max((n for n, end in enumerate(_LAST, 1) if name.endswith(end)), default=0)

        for name in sorted(names, key=place):
            self._put(f"{self._drafts.root}/{name}", name)
            renew()

    def _put(self, path: str, name: str) -> None:
        """Give a file its name in the folder. In a bucket, the one at ``path`` stays too."""
        with self.faults("write to"):
            if self.fs:
                self.remote(self.fs.cp_file, path, f"{self.root}/{name}")
            else:
                Path(self.root, name).parent.mkdir(exist_ok=True)
                Path(path).replace(Path(self.root, name))

    @contextmanager
    def discarding_drafts(self) -> Iterator[None]:
        """However the block ends, remove what it wrote and did not move into place."""
        try:
            yield
        finally:
            self._discard()

    def _discard(self) -> None:
        """Remove this run's hidden folder, and those that killed runs left long ago."""
        with suppress(CloudfreeError, OSError):
            if self.fs:
                for name, _, modified in list(self.walk(_PREFIX)):
                    if (
                        f"{self.url}/{name}".startswith(self._drafts.url)
                        or time.time() - modified > _ABANDONED_SECONDS
                    ):
                        self.delete(name)
                return
            for path in Path(self.root).glob(f"{_PREFIX}*"):
                if (
                    str(path) == self._drafts.root
                    or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                ):
                    shutil.rmtree(path)
