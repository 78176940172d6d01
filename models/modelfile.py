"""Model files: a zip of ``manifest.json`` and the learned state. Nothing in one is pickled."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, ValidationError

from cloudfree.errors import InputError
from cloudfree.machine.limits import RunLimits
from cloudfree.models.contract import Classifier
from cloudfree.models.registry import CLASSIFIERS, classifier
from cloudfree.remote.http import HttpError
from cloudfree.remote.providers import get_access
from cloudfree.store.folder import Folder
from cloudfree.text.locations import is_http
from cloudfree.version import __version__

FORMAT_VERSION = 1
_MOST_BYTES = 2**31


class Manifest(BaseModel):
    """What a model is for, and how well it did."""

    format: int = FORMAT_VERSION
    cloudfree: str = __version__
    kind: str
    sensor: str
    bands: tuple[str, ...]
    #: The radius of the means that follow the bands among its features.
    context: int = 0
    classes: dict[int, str]
    #: The pixel size that it was trained at.
    metres: float
    labels: str
    scores: dict[str, Any]
    sha256: str = ""
    #: As ``label_marks`` gives them. A model of release 0.1.0 has only the name in ``labels``.
    label_marks: tuple[str, ...] = ()

    def learned_from(self, labels: str, marks: Collection[str]) -> bool:
        """Whether it was trained on any of the labels that have this name and these marks."""
        return (
            bool(set(marks) & set(self.label_marks)) if self.label_marks else labels == self.labels
        )


def pack(manifest: Manifest, model: Classifier) -> bytes:
    """The bytes of a model file."""
    dumped, buffer = model.dump(), io.BytesIO()
    manifest = manifest.model_copy(update={"sha256": hashlib.sha256(dumped).hexdigest()})
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", manifest.model_dump_json(indent=1))
        archive.writestr(model.member, dumped)
    return buffer.getvalue()


def read_model(location: str, limits: RunLimits | None = None) -> tuple[Manifest, Classifier]:
    """Open a model file in a folder, on S3 or on a server, or say what is wrong with it."""
    parent, _, name = location.rpartition("/")
    if is_http(location):
        try:
            fetched = get_access("public").read(location, limits or RunLimits.outside_a_run())
            return _unpack(fetched, location)
        except HttpError as error:
            raise InputError(f"--mask: cannot fetch the model file {error}.") from None
    raw = Folder(parent or "/", "model's folder", limits).read(name)
    if raw is None:
        raise InputError(f"--mask: there is no model file at {location}. Check the path.")
    return _unpack(raw, location)


@lru_cache(maxsize=2)
def _unpack(raw: bytes, location: str) -> tuple[Manifest, Classifier]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(each.file_size for each in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to over 2 GB")
            stated = json.loads(archive.read("manifest.json"))
            if stated["format"] != FORMAT_VERSION or stated["kind"] not in CLASSIFIERS:
                raise InputError(
                    f"{location} is a {stated['kind']} model of format {stated['format']}, which "
                    "this release cannot read. Upgrade cloudfree."
                )
            manifest, kind = Manifest.model_validate(stated), classifier(stated["kind"])
            dumped = archive.read(kind.member)
        if hashlib.sha256(dumped).hexdigest() != manifest.sha256:
            raise ValueError("its checksum does not match")
        return manifest, kind.load(dumped)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        NotImplementedError,
    ) as error:
        cause = "its manifest is incomplete" if isinstance(error, ValidationError) else error
        raise InputError(
            f"{location} is damaged or is not a cloudfree model ({cause}). Make it again with "
            "cloudfree train."
        ) from None
