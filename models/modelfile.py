"""A model file: its format, and using it as a mask."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from cloudfree.errors import InputError
from cloudfree.io.folder import Folder
from cloudfree.io.http import HttpError
from cloudfree.io.limits import RunLimits
from cloudfree.io.locations import file_name, is_http
from cloudfree.io.providers import get_access
from cloudfree.methods.masks import Mask, MaskSetup, Tile
from cloudfree.methods.masks.base import Evidence, TileShape
from cloudfree.models.contract import Classifier, with_context
from cloudfree.models.registry import CLASSIFIERS, classifier
from cloudfree.sensors.classes import NO_CLASS
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA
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
    #: As ``label_hashes`` gives them. A model of release 0.1.0 has only the name in ``labels``.
    label_marks: tuple[str, ...] = ()

    def learned_from(self, labels: str, hashes: Collection[str]) -> bool:
        """Whether it was trained on any of the labels that have this name and these hashes."""
        return (
            bool(set(hashes) & set(self.label_marks)) if self.label_marks else labels == self.labels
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


class ModelMask(Mask):
    """Rejects what the model calls cloud, thin cloud, shadow or no data."""

    def __init__(self, location: str, setup: MaskSetup) -> None:
        self.manifest, self._model = manifest, model = read_model(location, setup.store.limits)
        self.name, self.layers = file_name(location), manifest.bands
        self.tiles = TileShape(halo=model.halo + manifest.context, align=model.align)
        sensors = {manifest.sensor, setup.sensor.name}
        if len(sensors - {"generic"}) > 1:
            raise InputError(
                f"{self.name} was trained on {manifest.sensor}, and these scenes are "
                f"{setup.sensor.name}. Train a model for them."
            )
        if len(sensors) > 1 and setup.sensor.name == "generic":
            raise InputError(
                f"{self.name} was trained on {manifest.sensor}, and these files do not name their "
                f"sensor. If it is the same, give --sensor {manifest.sensor}."
            )
        if len(sensors) > 1:
            setup.notes.append(
                f"Cannot check that {self.name}, made for {manifest.sensor}, suits "
                f"{setup.sensor.name} scenes."
            )
        setup.require(self.name, self.layers)

    def identity(self, each: Pass) -> Any:
        return [super().identity(each), self.manifest.sha256]

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        for place in places:
            image = tile.bands(place, self.layers)
            seen, classes = image[0] != NODATA, np.full(image.shape[1:], NO_CLASS, np.uint8)
            classes[seen] = self._model.predict(with_context(image, self.manifest.context), seen)
            yield Evidence(classes)
