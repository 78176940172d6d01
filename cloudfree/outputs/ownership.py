"""Which files of an output folder cloudfree wrote, and so may replace.

A hidden list in the folder has each file's fingerprint. A file that differs from it is the user's,
such as a table of points that has been filled in, or an image that was clipped. Where the folder
has no list, our files are known by what they hold, and by the summary or item that names them.
"""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from cloudfree.io.folder import Folder
from cloudfree.io.text import MOST_TEXT_BYTES
from cloudfree.outputs.packing import BLOCK
from cloudfree.rasters.base import TAG_BYTES, is_own_raster

LIST = ".cloudfree-files.json"
_FORMAT = 1
#: Each kind of run writes one of these last. It names the run's other files.
SUMMARIES = ("summary.json", "classes.json", "training.json", "assessment.json")
_OWN_JSON = re.compile(
    rb'"cloudfree(:key)?": "|"id": "cloudfree"|^{\n "(classes": \[|model": ".*best\.model")'
)
_FILE_NAMED = re.compile(r'/([^/"]+\.(?:tif|vrt|png|gif|json|csv|model|html))"')
#: Too little to hold anything of a user's, if it does not even open.
_STUB_BYTES = 1024
#: How ISA-L begins a block. GDAL, saving the image again at its default level, writes 78 9C.
_OUR_DEFLATE = bytes([0x78, 0x5E])
_SHAPE = re.compile(
    r'"proj:shape": \[\s*(?P<rows>\d+),\s*(?P<columns>\d+)'
    r'|"width": (?P<width>\d+),\s*"height": (?P<height>\d+)'
)


class _Tiff(NamedTuple):
    """What the start of a TIFF says of the whole."""

    shape: tuple[int, int]
    #: Whether it is tiled and compressed as we write it.
    is_as_written: bool
    #: Where its last block ends.
    end: int


def _read_tiff(start: bytes) -> _Tiff | None:
    with suppress(RasterioError), MemoryFile(start) as file, file.open(driver="GTiff") as raster:
        structure, block = raster.tags(ns="IMAGE_STRUCTURE"), raster.block_shapes[0]
        layout = structure.get("LAYOUT"), structure.get("COMPRESSION"), block
        last = f"{(raster.width - 1) // block[1]}_{(raster.height - 1) // block[0]}"
        span = (raster.get_tag_item(f"BLOCK_{key}_{last}", "TIFF", 1) for key in ("OFFSET", "SIZE"))
        end = sum(int(each or 0) for each in span)
        smallest = len(levels) - 1 if (levels := raster.overviews(1)) else None
        first = int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1, smallest) or len(start))
        is_ours = _OUR_DEFLATE.startswith(start[first : first + 2])
        return _Tiff(raster.shape, is_ours and layout == ("COG", "DEFLATE", (BLOCK, BLOCK)), end)
    return None


def fingerprint(folder: Folder, name: str) -> str | None:
    """A file's size and a hash of its start, which in a COG lists every block. None if absent."""
    if (size := folder.size(name)) is None:
        return None
    start = folder.read(name, TAG_BYTES) if size else None
    return f"{size}:{hashlib.sha256(start or b'').hexdigest()[:32]}"


def _is_cut_short(start: bytes, size: int) -> bool:
    """Whether a raster is what a full disk or a broken copy leaves, which is of use to nobody."""
    tiff = _read_tiff(start)
    return (
        tiff.end > size
        if tiff
        else size < _STUB_BYTES or (size < TAG_BYTES and is_own_raster(start))
    )


class Ownership:
    """The folder's list as it was when this was made."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self.text = folder, folder.read(LIST)
        #: By name: the summary of the run that wrote it, and its latest fingerprints.
        self.files: dict[str, tuple[str, list[str]]] = {}
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            listed = json.loads(self.text or b"")["files"]
            self.files = {name: (str(by), list(prints)) for name, (by, prints) in listed.items()}

    @cached_property
    def _named(self) -> dict[str, str]:
        """For each file that is not listed and that a summary of ours names, that summary."""
        found: dict[str, str] = {}
        for summary in SUMMARIES:
            if summary not in self.files and _OWN_JSON.search(
                text := self._folder.read(summary) or b""
            ):
                own = re.split(r'\n "job": ', text.decode(errors="replace"))[0]
                found |= dict.fromkeys(_FILE_NAMED.findall(own), summary)
        return {name: summary for name, summary in found.items() if name not in self.files}

    def _shapes(self, name: str) -> set[tuple[int, int]]:
        """The shapes that the items and summaries which name a raster give it."""
        texts = [text for text in self._records if f'/{name}"' in text]
        found = (match for text in texts for match in _SHAPE.finditer(text))
        return {(int(m["rows"] or m["height"]), int(m["columns"] or m["width"])) for m in found}

    @cached_property
    def _records(self) -> list[str]:
        names = (
            name for name, _, _ in self._folder.walk() if re.fullmatch(r"[^./][^/]*\.json", name)
        )
        texts = (self._folder.read(name, MOST_TEXT_BYTES) or b"" for name in names)
        return [text.decode(errors="replace") for text in texts if _OWN_JSON.search(text)]

    def written_with(self, summary: str, wanted: Callable[[str], bool]) -> dict[str, str]:
        """By name, the fingerprint of each ``wanted`` file of earlier runs with this summary."""
        names = [name for name, (by, _) in self.files.items() if by == summary]
        names += [name for name, by in self._named.items() if by == summary]
        prints = {name: fingerprint(self._folder, name) for name in filter(wanted, names)}
        return {name: own for name, own in prints.items() if own and self.is_ours(name, own)}

    def is_ours(self, name: str, found: str) -> bool:
        """Whether the file of this name and fingerprint is as a run left it, or cut short."""
        size, known = int(found.partition(":")[0]), self.files.get(name, ("", []))[1]
        if found in known or size == 0:
            return True
        start = self._folder.read(name, TAG_BYTES) or b""
        if known:
            shorter = name.endswith(".tif") and size < int(known[-1].partition(":")[0])
            return shorter and _is_cut_short(start, size)
        if name.endswith(".tif"):
            if not is_own_raster(start):
                return False
            tiff, stated = _read_tiff(start), self._shapes(name)
            if tiff and tiff.is_as_written and (tiff.shape in stated or not (stated or self.text)):
                return True
            return _is_cut_short(start, size)
        if name.endswith(".json"):
            return bool(_OWN_JSON.search(start))
        if name.endswith(".html"):
            return b"Made with cloudfree" in (self._folder.read(name) or b"")[-4096:]
        # A picture or a VRT of an earlier period lies beside its raster or its item.
        stem = name.rpartition(".")[0]
        twins = (
            (f"{stem}.tif", f"{stem}.json", f"{stem}_r0_c0.json")
            if name.endswith((".png", ".vrt"))
            else ()
        )
        prints = ((twin, fingerprint(self._folder, twin)) for twin in twins)
        return name in self._named or any(own and self.is_ours(twin, own) for twin, own in prints)

    def record(self, summary: str, prints: dict[str, str]) -> None:
        """List files before they are moved in. The last fingerprint stays, should that fail."""
        for name, own in prints.items():
            earlier = self.files.get(name, ("", []))[1]
            self.files[name] = summary, [*[each for each in earlier if each != own][-1:], own]
        self._folder.write_json(LIST, {"format": _FORMAT, "files": self.files})
