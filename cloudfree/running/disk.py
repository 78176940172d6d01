"""Fitting a run to its disks: the check before it starts, and results that outgrow the store."""

import shutil
import tempfile
from collections import defaultdict
from contextlib import suppress

from rich.filesize import decimal

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.plan import Plan
from cloudfree.plan.space import Space, space_for
from cloudfree.store.allowance import Allowance, free_bytes, nearest_folder
from cloudfree.store.folder import Folder
from cloudfree.text.locations import is_url, join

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


def fit_to_disks(plan: Plan, allowance: Allowance, writes_images: bool) -> None:
    """Refuse a job that cannot fit, and say where its results go if the store cannot hold them."""
    space, out, room = space_for(plan), plan.job.out, allowance.room(allowance.store)
    overflow, kept = Folder(join(out, _OVERFLOW), "output folder"), space.results + space.evidence
    working = kept + space.shared_blocks + _CHUNKS_OF_BLOCKS * space.chunk_blocks
    overflows = bool(room and working > room.limit) or overflow.size(_NOTICE) is not None
    if overflows:
        kept = max(kept - sum(size for _, size, _ in overflow.walk()), 0)
    in_store = (
        min(space.chunk_blocks + kept * (not overflows), room.limit) - room.held if room else 0
    )
    spare = _check_disks(
        [
            (out, "the output", space.output * writes_images),
            (
                tempfile.gettempdir() if is_url(out) else out,
                "its drafts",
                space.drafts * writes_images,
            ),
            (out, "results that are over the store's limit", kept * overflows),
            (allowance.store, "the store", max(in_store, 0)),
        ]
    )
    if room and not is_url(allowance.store):
        room.limit = min(
            room.limit, int(room.held + max(in_store, 0) + spare[_disk(allowance.store)])
        )
    if overflows and not allowance.overflow:
        overflow.write(_NOTICE, _NOTICE_TEXT)
        allowance.overflow_to(overflow.url, int(2 * space.results + space.evidence))


def chunks_that_fit(space: Space, allowance: Allowance) -> float:
    """How many chunks' blocks the store can hold at once, which may be less than one."""
    room = allowance.room(allowance.store)
    if not room or not space.chunk_blocks:
        return float("inf")
    kept = 0 if allowance.overflow else space.results + space.evidence
    return (room.limit - kept - space.shared_blocks) / space.chunk_blocks


def remove_overflow(allowance: Allowance) -> None:
    """For a run that has succeeded."""
    if folder := allowance.overflow:
        with suppress(CloudfreeError, OSError):
            if folder.fs:
                folder.remote(folder.fs.rm, folder.root, recursive=True)
            else:
                shutil.rmtree(folder.root)
