"""An output folder whose new files appear together, once the whole run has succeeded."""

import re
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.machine.limits import RunLimits
from cloudfree.products.locking import locked
from cloudfree.products.ownership import LIST, SUMMARIES, Ownership, fingerprint
from cloudfree.store.folder import Folder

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
    return ", ".join(rasters_first[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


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
        """Have the closing files written, and move all into place with the summary, ``name``, last.

        ``kept`` has the fingerprints of published files that the summary names too. ``is_like``
        says which of the earlier files that stay could be taken for this run's. Each move is
        atomic, and a failed call can be repeated.
        """
        kept, closing = kept or {}, (name, "catalog.json", "report.html", "assessment.html")
        while True:
            owned = Ownership(self._published)
            prints = self.fingerprints([each for each in self.waiting() if each not in closing])
            found, own = self.check_free(prints, owned), {*prints, *kept, *closing}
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
