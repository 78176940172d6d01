"""The files that a VRT on disk draws on, which GDAL reads and which decide its pixels."""

from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from cloudfree.errors import InputError, ReadError
from cloudfree.text.encodings import read_text
from cloudfree.text.limits import MOST_TEXT_BYTES


def is_vrt(path: str | Path) -> bool:
    """By its suffix."""
    return str(path).lower().endswith(".vrt")


def _root(path: Path) -> Element:
    try:
        return fromstring(read_text(path, "VRT", MOST_TEXT_BYTES))
    except (InputError, ParseError) as error:
        raise ReadError(f"{path.name} cannot be read as a VRT ({error})") from None


def _named(part: Element, path: Path) -> list[Path]:
    found = (
        each for each in part.iter() if each.tag.lower() in ("sourcefilename", "sourcedataset")
    )
    return [
        Path(path.parent if each.get("relativeToVRT") == "1" else "", (each.text or "").strip())
        for each in found
    ]


def source_files(path: Path) -> list[Path]:
    """All of them, through any other VRT. One that is remote or missing is a fault."""
    found, waiting = dict[Path, None](), [path]
    while waiting:
        vrt = waiting.pop()
        for source in _named(_root(vrt), vrt):
            # GDAL would fetch a remote one itself, with no word of whether it has changed.
            if not source.is_file():
                raise ReadError(
                    f"{vrt.name} draws on {source}, which is no file on disk. Put it there, or "
                    "make a GeoTIFF of the VRT with gdal_translate"
                )
            if (whole := source.resolve()) not in found and is_vrt(source):
                waiting.append(source)
            found[whole] = None
    return list(found)


def band_names(path: Path) -> list[str]:
    """For each band that is a whole file, that file's name. gdalbuildvrt keeps no other."""
    with suppress(ReadError):
        sources = [_named(band, path) for band in _root(path).findall("VRTRasterBand")]
        names = [own[0].stem if own else "" for own in sources]
        return names if len(set(names)) == len(names) > 1 else []
    return []
