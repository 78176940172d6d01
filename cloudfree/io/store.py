"""The store: intermediates under content keys, in a folder or on any fsspec URL."""

import hashlib
import json
import struct
import threading
import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import imagecodecs
import numpy as np
from pydantic import BaseModel, ConfigDict

from cloudfree.errors import InputError
from cloudfree.io.folder import Folder
from cloudfree.io.limits import RunLimits
from cloudfree.io.size_limit import (
    FETCHED,
    IN_USE_SECONDS,
    MARKER,
    SizeLimit,
    list_objects,
    size_limit,
)

FORMAT_VERSION = 1
#: These kinds stay in the store when a run's results overflow it.
_STAYING = (*FETCHED, "headers", "checks", "plans", "published")

# An object is: magic, CRC-32 of the rest, length of the JSON, the JSON, the payload.
_MAGIC = b"CFO1"
_HEAD = struct.Struct("<4sII")

_locks: WeakValueDictionary[tuple[str, str], Any] = WeakValueDictionary()
_locking = threading.Lock()


class Record(BaseModel):
    """A frozen value that travels as JSON."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")


def digest(*parts: Any) -> str:
    """Hash JSON-like values into 32 hexadecimal digits."""
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"), default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def make_key(kind: str, *parts: Any) -> str:
    """The key of the object of ``kind`` that follows from ``parts``."""
    name = digest(kind, *parts)
    return f"{kind}/{name[:2]}/{name[2:]}"


@dataclass(frozen=True)
class Stored:
    """One object: a small record, and a payload that is decoded only on request."""

    record: dict[str, Any]
    payload: memoryview

    def array(self, name: str) -> np.ndarray:
        """Decode an array that was given to ``Store.put``."""
        dtype, shape, start, stop, packed = self.record["arrays"][name]
        if not packed:
            return np.frombuffer(self.payload[start:stop], dtype).reshape(shape).copy()
        array = np.empty(shape, dtype)
        if array.size:
            imagecodecs.zstd_decode(self.payload[start:stop], out=array.reshape(-1).view(np.uint8))
        return array

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: self.array(name) for name in self.record["arrays"]}


class Store:
    """Checksummed objects under keys that are hashes of everything that made them.

    It carries the ``limits`` of the run that opened it, to which all that reads through it keeps.
    Stores of one address are equal, and so share whatever is remembered of their objects.
    """

    def __init__(self, url: str, limits: RunLimits | None = None) -> None:
        self.limits = limits or RunLimits.outside_a_run()
        self.folder = Folder(url, "store", self.limits)
        self.url = self.folder.url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Store) and other.url == self.url

    def __hash__(self) -> int:
        return hash(self.url)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.url, self.limits)

    def prepare(self) -> None:
        """Check that the store can be reached and is of a format that this release reads."""
        marker = self.folder.at_first_contact().read(MARKER)
        try:
            found = json.loads(marker or b"")["format"]
        except (ValueError, KeyError, TypeError):
            self.folder.write(MARKER, json.dumps({"format": FORMAT_VERSION}).encode())
            return
        if found != FORMAT_VERSION:
            raise InputError(
                f"The store {self.url} has format {found}, and this release reads format "
                f"{FORMAT_VERSION}. Upgrade cloudfree, or give another --store."
            )

    def lock(self, key: str) -> Any:
        """A lock to hold while making an object, so that two threads do not both make it."""
        with _locking:
            return _locks.setdefault((self.url, key), threading.RLock())

    def _places(self, key: str) -> list[tuple[Folder, SizeLimit | None]]:
        """Where an object may be, first where it would be written."""
        limits = self.limits
        places = [(self.folder, size_limit(limits, self.url))]
        if limits.overflow and not key.startswith(_STAYING):
            overflow = Folder(limits.overflow, "output folder", limits)
            places.insert(0, (overflow, size_limit(limits, overflow.url)))
        return places

    def has(self, key: str) -> bool:
        """Whether the object is there. ``get`` also checks that it is whole."""
        for folder, limit in self._places(key):
            if folder.size(key) is not None:
                if limit:
                    limit.touch(key)
                return True
        return False

    def get(self, key: str) -> Stored | None:
        """Fetch an object. A damaged one is deleted and reported as absent, to be made again."""
        for folder, limit in self._places(key):
            if (raw := folder.read(key)) is None:
                continue
            if not (stored := _unpack(raw)):
                self.delete(key)
            elif limit:
                limit.touch(key)
            return stored
        return None

    def delete(self, key: str) -> None:
        for folder, limit in self._places(key):
            folder.delete(key)
            if limit:
                limit.forget(key)

    def put(
        self,
        key: str,
        record: Mapping[str, Any],
        payload: bytes | Mapping[str, np.ndarray] = b"",
    ) -> Stored:
        """Write a JSON record with either raw bytes or named arrays."""
        record = dict(record)
        if isinstance(payload, Mapping):
            record["arrays"], payload = _pack(payload)
        text = json.dumps(record, separators=(",", ":")).encode()
        checksum = imagecodecs.deflate_crc32(payload, imagecodecs.deflate_crc32(text))
        folder, limit = self._places(key)[0]
        size = _HEAD.size + len(text) + len(payload)
        with limit.writing(key, size) if limit else nullcontext():
            folder.write(key, _HEAD.pack(_MAGIC, checksum, len(text)), text, payload)
        return Stored(json.loads(text), memoryview(payload))


def _unpack(raw: bytes) -> Stored | None:
    if len(raw) < _HEAD.size:
        return None
    (magic, checksum, length), body = _HEAD.unpack_from(raw), memoryview(raw)[_HEAD.size :]
    if magic == _MAGIC and checksum == imagecodecs.deflate_crc32(body):
        with suppress(ValueError):
            return Stored(json.loads(bytes(body[:length])), body[length:])
    return None


def _shrinks(raw: np.ndarray) -> bool:
    """Whether compressing is worth its time. Reflectance is so noisy that it seldom is."""
    if raw.size < 2**21:
        return True
    sample = b"".join(part[:4096].tobytes() for part in np.array_split(raw, 13))
    return len(imagecodecs.zstd_encode(sample, level=1)) < 0.65 * len(sample)


def _pack(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, Any], bytes]:
    index, parts, start = {}, [], 0
    for name, array in arrays.items():
        raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        packed = _shrinks(raw)
        parts.append(imagecodecs.zstd_encode(raw.data, level=1) if packed else raw.data)
        index[name] = [array.dtype.str, array.shape, start, start + len(parts[-1]), packed]
        start += len(parts[-1])
    return index, b"".join(parts)


def prune(
    store: Store,
    older_than: float | None = None,
    most_bytes: int | None = None,
    dry_run: bool = False,
) -> dict[str, Any]:
    """Delete what is over so many seconds old, then the oldest until the rest fits."""
    if store.folder.read(MARKER) is None:
        raise InputError(
            f"{store.url} is not a cloudfree store: it has no {MARKER}. Check --store."
        )
    store.prepare()
    objects, now = list_objects(store.folder), time.time()
    left = sum(each.size for each in objects)
    kinds = dict[str, dict[str, int]]()
    pruned = {"objects": 0, "bytes": 0}
    for each in objects:
        age = now - each.modified
        unwanted = (older_than is not None and age >= older_than) or (
            most_bytes is not None and left > most_bytes
        )
        if unwanted and age >= IN_USE_SECONDS.get(each.kind, -1):
            if not dry_run:
                store.folder.delete(each.name)
            left, tally = left - each.size, pruned
        else:
            tally = kinds.setdefault(each.kind, {"objects": 0, "bytes": 0})
        tally["objects"] += 1
        tally["bytes"] += each.size
    return {
        "store": store.url,
        "bytes": left,
        "kinds": dict(sorted(kinds.items())),
        "pruned": pruned,
        "dry_run": dry_run,
    }
