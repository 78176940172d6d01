"""A Zarr store's arrays, of either version, from a folder, a zip or a server."""

import asyncio
import base64
import re
import warnings
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.storage import LocalStore, ZipStore

from cloudfree.errors import ReadError
from cloudfree.io.http import HttpError
from cloudfree.io.locations import beside, file_name, is_url, redact
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.base import Array
from cloudfree.rasters.local_files import check_part_unchanged
from cloudfree.rasters.remote_files import read_range, read_whole, whole_file
from cloudfree.sensors.scene import Asset

#: Only these codecs of Zarr 2 are run. Among the others is pickle, which would run a store's code.
_CODECS = frozenset(
    {"blosc", "zlib", "gzip", "bz2", "lzma", "lz4", "zstd", "shuffle", "delta", "vlen-utf8"}
    | {"fixedscaleoffset", "quantize", "bitround", "astype", "crc32", "adler32", "fletcher32"}
)
_METADATA = re.compile(r"(^|/)(zarr\.json|\.z[a-z]+)$")

# Notes and the like may lie among a store's groups, and do no harm.
warnings.filterwarnings("ignore", "Object at .* is not recognized")


class _RemoteStore(ZarrStore):
    """Reads with the source's credentials and retries, and keeps each object in our own store."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, asset: Asset, store: Store) -> None:
        super().__init__(read_only=True)
        self._file, self._store = whole_file(asset), store

    def __eq__(self, other: object) -> bool:
        return self is other

    def _fetch(self, name: str, part: ByteRequest | None) -> bytes | None:
        file = self._file.model_copy(update={"href": beside(self._file.href, f"/{name}")})
        try:
            if part is None:
                return read_whole(file, self._store.limits)
            if isinstance(part, RangeByteRequest):
                return read_range(file, self._store, part.start, part.end).data
            size = read_range(file, self._store, 0, 1).total
            start = (
                part.offset if isinstance(part, OffsetByteRequest) else max(size - part.suffix, 0)
            )
            return read_range(file, self._store, start, size).data
        except HttpError as error:
            # Zarr leaves empty chunks out. A bucket that cannot be listed says 403 for what it
            # lacks, which is believed of metadata alone: a chunk refused must not become a gap.
            if error.status == 404 or (error.status == 403 and _METADATA.search(name)):
                return None
            raise

    def _kept(self, name: str, part: ByteRequest | None) -> bytes | None:
        key = make_key("blocks", "zarr", self._file.file_id, name, repr(part))
        with self._store.lock(key):
            if not (stored := self._store.get(key)):
                data = self._fetch(name, part)
                if data is None and not _METADATA.search(name):
                    return None
                stored = self._store.put(key, {"absent": data is None}, data or b"")
        return None if stored.record["absent"] else bytes(stored.payload)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread(self._kept, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Any
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._kept, key, None) is not None

    def _unlisted(self, *prefix: str) -> AsyncIterator[str]:
        raise ReadError(
            f"{redact(self._file.href)} has no consolidated metadata, and a server cannot be asked "
            "what it holds. Run zarr.consolidate_metadata on it, or give its STAC item"
        )

    list = list_prefix = list_dir = _unlisted  # type: ignore[assignment]

    async def _refuse(self, *arguments: Any) -> None:
        self._check_writable()

    set = delete = _refuse  # type: ignore[assignment]


class _UnchangedStore(LocalStore):
    """A folder that must still be as it was when the job listed it."""

    def __init__(self, asset: Asset) -> None:
        super().__init__(asset.href, read_only=True)
        self._asset = asset

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Buffer | None:
        found = await super().get(key, *arguments, **keywords)
        check_part_unchanged(self._asset, key)
        return found


class ZarrArrays:
    """Opens arrays by path alone, since a catalogue's store need have no groups to walk."""

    def __init__(self, asset: Asset, store: Store) -> None:
        self._name = file_name(asset.href)
        self._store: ZarrStore
        if is_url(asset.href):
            self._store = _RemoteStore(asset, store)
        elif asset.href.lower().endswith(".zip"):
            self._store = ZipStore(asset.href, mode="r")
        else:
            self._store = _UnchangedStore(asset)

    def paths(self) -> list[str]:
        # A local store is walked, because its consolidated metadata may be out of date.
        listed = False if self._store.supports_listing else None
        root = zarr.open_group(self._store, mode="r", use_consolidated=listed)
        return [path for path, each in root.members(None) if isinstance(each, zarr.Array)]

    def array(self, path: str) -> Array | None:
        try:
            own = zarr.open_array(self._store, path=path, mode="r")
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            return None
        attrs, metadata = dict[str, Any](own.attrs), own.metadata
        if metadata.zarr_format == 2:
            codecs = {each.codec_id for each in (*own.filters, *own.compressors)}
            if unknown := sorted(codecs - _CODECS):
                raise ReadError(
                    f"{self._name}/{path} uses the codec {unknown[0]}, which is not run"
                )
            attrs.setdefault("_FillValue", metadata.fill_value)
        elif isinstance(attrs.get("_FillValue"), str):
            attrs["_FillValue"] = _float_from_text(attrs["_FillValue"])
        dims = getattr(metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS") or ()
        return Array(
            tuple(dims), own.shape, own.chunks, own.dtype, attrs, lambda key: np.asarray(own[key])
        )

    def attrs(self, group: str) -> Mapping[str, Any]:
        with suppress(FileNotFoundError):
            return dict(
                zarr.open_group(self._store, path=group, mode="r", use_consolidated=False).attrs
            )
        return {}


def _float_from_text(text: str) -> float:
    """xarray writes a float's fill value into Zarr 3 as the Base64 of a double."""
    return (
        float(np.frombuffer(base64.b64decode(text), "<f8")[0])
        if text.endswith("=")
        else float(text)
    )
