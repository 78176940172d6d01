"""Fitting a run to its disks: the check before it starts, and results that outgrow the store."""

import math
import shutil
import tempfile
from collections import defaultdict
from contextlib import suppress

from rich.filesize import decimal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import is_url, join
from cloudfree.io.size_limit import SizeLimit, free_bytes, nearest_folder, size_limit
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.sizing import Space

_OVERFLOW = ".cloudfree-work"
_NOTICE = "README.txt"
_NOTICE_TEXT = (
    b"A cloudfree run keeps here the results that its store's limit cannot hold. If it fails, the "
    b"next run goes on from them. A run that succeeds removes this folder.\n"
)
#: The blocks of this many chunks come before results, when the store cannot hold both.
_CHUNKS_OF_BLOCKS = 2


def _disk(folder: str) -> int:
    return nearest_folder(folder).stat().st_dev


def _check_disks(needs: list[tuple[str, str, float]]) -> dict[int, float]:
    """From each need's folder, purpose and bytes. Returns, by disk, the bytes that are to spare."""
    by_disk, spare = defaultdict(list), {}
    for folder, purpose, size in needs:
        if not is_url(folder):
            by_disk[_disk(folder)].append((folder, purpose, size))
    for disk, own in by_disk.items():
        folder, total = own[0][0], sum(size for _, _, size in own)
        spare[disk] = free_bytes(folder) - total
        if spare[disk] < 0:
            parts = ", ".join(f"{decimal(int(size))} for {what}" for _, what, size in own if size)
            raise InputError(
                f"The job needs about {decimal(int(total))} on the disk of {folder} ({parts}), "
                f"and {decimal(free_bytes(folder))} are free. Make room there, give --out or "
                "--store on another disk, or give a smaller region or a coarser --resolution."
            )
    return spare


def fit_to_disks(plan: Plan, space: Space, limits: RunLimits, writes_images: bool) -> None:
    """Refuse a job that cannot fit, and say where its results go if the store cannot hold them."""
    out, store = plan.job.out, size_limit(limits, limits.store)
    overflow, kept = (
        Folder(join(out, _OVERFLOW), "output folder", limits),
        space.results + space.evidence,
    )
    working = kept + space.shared_blocks + _CHUNKS_OF_BLOCKS * space.chunk_blocks
    overflows = bool(store and working > store.limit) or overflow.size(_NOTICE) is not None
    needs, in_store = [], 0.0
    if writes_images:
        drafts = tempfile.gettempdir() if is_url(out) else out
        needs += [(out, "the output", space.output), (drafts, "its drafts", space.drafts)]
    if overflows:
        more = max(kept - sum(size for _, size, _ in overflow.walk()), 0)
        needs.append((out, "results that are over the store's limit", more))
    if store:
        in_store = min(space.chunk_blocks + (0 if overflows else kept), store.limit) - store.held
    spare = _check_disks([*needs, (limits.store, "the store", max(in_store, 0))])
    if store and not is_url(limits.store):
        room = store.held + max(in_store, 0) + spare[_disk(limits.store)]
        store.limit = min(store.limit, int(room))
    if overflows and not limits.overflow:
        overflow.write(_NOTICE, _NOTICE_TEXT)
        limits.overflow = overflow.url
        size = int(2 * space.results + space.evidence)
        limits.size_limits[overflow.url] = SizeLimit(overflow, size)


def chunks_that_fit(space: Space, limits: RunLimits) -> float:
    """How many chunks' blocks the store can hold at once, which may be less than one."""
    if not (store := size_limit(limits, limits.store)):
        return math.inf
    kept = 0 if limits.overflow else space.results + space.evidence
    room = store.limit - kept - space.shared_blocks
    return room / space.chunk_blocks if space.chunk_blocks else math.inf


def remove_overflow(limits: RunLimits) -> None:
    """For a run that has succeeded."""
    if limits.overflow:
        folder = Folder(limits.overflow, "output folder", limits)
        with suppress(CloudfreeError, OSError):
            if folder.fs:
                folder.remote(folder.fs.rm, folder.root, recursive=True)
            else:
                shutil.rmtree(folder.root)
