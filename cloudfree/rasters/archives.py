"""The files inside a zip or a tar, which GDAL reads in place."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cloudfree.errors import ReadError
from cloudfree.io.store import Store
from cloudfree.io.text import MOST_TEXT_BYTES
from cloudfree.rasters.remote_files import copy_of
from cloudfree.sensors.scene import Asset

_UNPACKERS: dict[str, Callable[..., Any]] = {
    ".tar.gz": gzip.open,
    ".tgz": gzip.open,
    ".tar.bz": bz2.open,
    ".tar.bz2": bz2.open,
    ".tar.xz": lzma.open,
}
#: A Landsat product unpacks to 2 GB, about twice its size, in 30 files. An order may hold many.
MOST_MEMBERS = 100_000
_MOST_GROWTH, _ALWAYS_ALLOWED = 100, 256 * 2**20
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    lzma.LZMAError,
    zlib.error,
)


def is_archive(name: str) -> bool:
    """Whether a file is named as a zip or a tar, compressed or not."""
    return name.lower().endswith((".zip", ".tar", *_UNPACKERS))


def _is_zip(archive: Asset) -> bool:
    return archive.href.lower().endswith(".zip")


def _most_bytes(path: Path) -> int:
    return max(_MOST_GROWTH * path.stat().st_size, _ALWAYS_ALLOWED)


def _too_large(path: Path) -> ReadError:
    return ReadError(
        f"{path.name} unpacks to over {_MOST_GROWTH} times its size, or to over {MOST_MEMBERS:,} "
        "files, which are the limits. If it is sound, unpack it yourself"
    )


@contextmanager
def _as_read_error(archive: Asset) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ReadError(f"{Path(archive.href).name} is damaged or incomplete ({error})") from None


def _seekable(archive: Asset, store: Store) -> Path:
    """The archive, or an unpacked copy of a compressed tar, which reads only from its start."""
    path = Path(archive.href)
    unpack = next((how for end, how in _UNPACKERS.items() if path.name.lower().endswith(end)), None)
    if unpack is None:
        return path
    copy = copy_of(archive.model_copy(update={"format": "raster"}), store)
    if not copy.exists():
        with copy.pinned(), copy.locked():
            if not copy.exists():
                copy.write(_pieces(archive, unpack))
    return copy.path


def _pieces(archive: Asset, unpack: Callable[..., Any]) -> Iterator[bytes]:
    path = Path(archive.href)
    with _as_read_error(archive), unpack(path) as file:
        while piece := file.read(2**22):
            if file.tell() > _most_bytes(path):
                raise _too_large(path)
            yield piece


def members(archive: Asset, store: Store) -> dict[str, int]:
    """By name, the size of each file in the archive, less what macOS adds."""
    path, sizes = _seekable(archive, store), {}
    with _as_read_error(archive):
        if _is_zip(archive):
            with zipfile.ZipFile(path) as zipped:
                sizes = {
                    each.filename: each.file_size for each in zipped.infolist() if not each.is_dir()
                }
        else:
            with tarfile.open(path, "r:") as tar:
                for count, each in enumerate(tar):
                    if count > MOST_MEMBERS:
                        raise _too_large(Path(archive.href))
                    sizes |= {each.name.removeprefix("./"): each.size} if each.isfile() else {}
        if len(sizes) > MOST_MEMBERS or sum(sizes.values()) > _most_bytes(path):
            raise _too_large(Path(archive.href))
    return {name: size for name, size in sizes.items() if not Path(name).name.startswith("._")}


def read_member(archive: Asset, store: Store, name: str) -> bytes:
    """A small file of metadata, whole."""
    path = _seekable(archive, store)
    with _as_read_error(archive):
        if _is_zip(archive):
            with zipfile.ZipFile(path) as zipped, zipped.open(name) as file:
                data = file.read(MOST_TEXT_BYTES + 1)
        else:
            with tarfile.open(path, "r:") as tar:
                found = next(each for each in tar if each.name.removeprefix("./") == name)
                data = tar.extractfile(found).read(MOST_TEXT_BYTES + 1)  # type: ignore[union-attr]
    if len(data) > MOST_TEXT_BYTES:
        raise ReadError(f"{name} is over the limit of {MOST_TEXT_BYTES >> 20} MB for metadata")
    return data


def member_path(asset: Asset, store: Store) -> str:
    """GDAL's name for a file in an archive."""
    return f"/vsi{'zip' if _is_zip(asset) else 'tar'}/{{{_seekable(asset, store)}}}/{asset.member}"
