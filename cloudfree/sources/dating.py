"""When a plain file's pixels were taken."""

from datetime import datetime
from pathlib import Path

from cloudfree.errors import InputError
from cloudfree.rasters import Header
from cloudfree.text.dates import AmbiguousDateError, find_time
from cloudfree.text.encodings import read_text

_DATE_TAGS = ("SENSING_TIME", "ACQUISITION_DATE", "DATE_ACQUIRED", "PRODUCT_START_TIME")
_TIMELINES = ("timeline", "timeline.txt", "dates.txt")


def _find(text: str, where: Path, date_order: str | None) -> datetime | None:
    try:
        return find_time(text, date_order)
    except AmbiguousDateError as error:
        raise InputError(f"{where}: {error}. Give --date-order dmy or --date-order mdy.") from None


def own_time(path: Path, header: Header | None, date_order: str | None) -> datetime | None:
    """From the file's name, or else its tags."""
    tags = {key.upper(): value for key, value in header.tags.items()} if header else {}
    texts = (path.stem, *(tags.get(tag, "") for tag in _DATE_TAGS))
    return next(filter(None, (_find(text, path, date_order) for text in texts)), None)


def folder_time(path: Path, root: Path, date_order: str | None) -> datetime | None:
    """From the folders between ``root`` and the file, the nearest first."""
    folders = path.parent.relative_to(root).parts
    texts = (*reversed(folders), "/".join(folders), root.name)
    return next(filter(None, (_find(text, path, date_order) for text in texts)), None)


def band_times(path: Path, header: Header, date_order: str | None) -> list[datetime] | None:
    """For a file that stacks dates, each band's: from its description, or a timeline beside it."""
    described = [_find(name, path, date_order) for name in header.names]
    if all(described):
        return list(filter(None, described))
    timeline = next(filter(Path.is_file, map(path.with_name, _TIMELINES)), None)
    if timeline is None or len(header.names) == 1 or _find(path.stem, path, date_order):
        return None
    lines = filter(str.strip, read_text(timeline, "timeline").splitlines())
    times = [_find(line, timeline, date_order) for line in lines]
    times = times[1:] if times and times[0] is None else times  # a heading
    if len(times) != len(header.names) or not all(times):
        raise InputError(
            f"{timeline} lists {sum(map(bool, times))} dates, but {path.name} has "
            f"{len(header.names)} bands. Give one date a line for each band."
        )
    return list(filter(None, times))
