"""The labels: a list of changes on disk, from which the clusters' classes are replayed."""

import io
import os
import threading
import zipfile
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import rasterio
from pydantic import BaseModel, ConfigDict, Field

from cloudfree.errors import InputError, StoreError
from cloudfree.models.labels.passes import pass_tags
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.ui.labelling.image import NO_CLUSTER, Clusters, PassImage

#: In the order of their keys. The first four are the method's classes, in its colours.
CLASSES = (
    (CLOUD, "cloud", "#ffffff"),
    (SNOW, "snow", "#ffff00"),
    (CLEAR, "land", "#00a000"),
    (WATER, "ocean", "#000000"),
    (THIN_CLOUD, "thin cloud", "#8fd3ff"),
    (SHADOW, "shadow", "#6a4a9c"),
)


class Change(BaseModel):
    """``add`` gives clusters one more label, ``replace`` just this one, and ``clear`` none."""

    model_config = ConfigDict(extra="forbid", strict=True)

    action: Literal["add", "replace", "clear"]
    code: int = Field(0, ge=CLEAR, le=WATER)
    clusters: list[Annotated[int, Field(ge=0, lt=NO_CLUSTER)]] = Field(min_length=1)


class _Saved(BaseModel):
    format: Literal[1] = 1
    scene: str
    bands: tuple[str, ...]
    fingerprint: str
    changes: list[Change] = []


def _replace(path: Path, content: bytes) -> None:
    """Leave the old file or the new one, whenever the process or the power fails."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise StoreError(f"Cannot save {path}: {error.strerror}.") from error


class Journal:
    """Opens a pass's labels in ``folder``, or quantises the pass and starts them."""

    def __init__(self, image: PassImage, folder: Path) -> None:
        self.image, self._lock = image, threading.Lock()
        self.raster, self._path, self._kept = (
            folder / f"{image.stem}.{suffix}" for suffix in ("tif", "json", "npz")
        )
        if self._path.exists():
            self._saved, self.clusters = self._load()
        else:
            self._saved = _Saved(
                scene=image.title, bands=image.plan.bands, fingerprint=image.fingerprint
            )
            self.clusters, buffer = image.quantised(), io.BytesIO()
            np.savez_compressed(buffer, vectors=self.clusters.vectors, index=self.clusters.index)
            _replace(self._kept, buffer.getvalue())
        count = len(self.clusters.vectors)
        self.sizes = np.bincount(self.clusters.index.ravel(), minlength=count)[:count]
        self._save(self._saved.changes)

    def _load(self) -> tuple[_Saved, Clusters]:
        try:
            saved = _Saved.model_validate_json(self._path.read_bytes())
            with np.load(self._kept, allow_pickle=False) as arrays:
                clusters = Clusters(arrays["vectors"], arrays["index"])
            if any(max(each.clusters) >= len(clusters.vectors) for each in saved.changes):
                raise ValueError("no such cluster")
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"{self._path} or its .npz is damaged, missing or from a newer cloudfree. Restore "
                "them, or give another --out."
            ) from None
        if saved.fingerprint != self.image.fingerprint:
            raise InputError(
                f"{self._path} was made from other pixels or options (its bands are "
                f"{', '.join(saved.bands)}). Give the same options as then, or another --out."
            )
        return saved, clusters

    def _labels(self, changes: list[Change]) -> np.ndarray:
        """uint8 (cluster,): bit n is set where the cluster has the class of code n."""
        labels = np.zeros(len(self.clusters.vectors), np.uint8)
        for change in changes:
            if change.action != "add":
                labels[change.clusters] = 0
            if change.action != "clear":
                labels[change.clusters] |= 1 << change.code
        return labels

    def _class_raster(self, labels: np.ndarray) -> bytes:
        """Unlabelled and twice-labelled clusters are no data, so that training leaves them out."""
        table, plan = np.full(NO_CLUSTER + 1, NO_CLASS, np.uint8), self.image.plan
        for code, _, _ in CLASSES:
            table[np.flatnonzero(labels == 1 << code)] = code
        with rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff", height=plan.window.shape[0], width=plan.window.shape[1], count=1,
                dtype="uint8", nodata=NO_CLASS, crs=plan.grid.crs, tiled=True, compress="deflate",
                zlevel=1, transform=plan.grid.transform(plan.window),
            ) as raster:  # fmt: skip
                raster.write(table[self.clusters.index], 1)
                raster.update_tags(
                    **pass_tags(plan.passes[0].time, plan.passes[0].scenes[0].platform)
                )
            return memory.read()

    def _save(self, changes: list[Change]) -> None:
        # The list is the record and goes last. The raster is made from it again at every start.
        saved = self._saved.model_copy(update={"changes": changes})
        _replace(self.raster, self._class_raster(self._labels(changes)))
        _replace(self._path, saved.model_dump_json().encode())
        self._saved = saved

    def apply(self, change: Change) -> None:
        """Make a change, which is on disk when this returns."""
        if (highest := max(change.clusters)) >= len(self.sizes):
            raise InputError(f"There is no cluster {highest}. Reload the page.")
        with self._lock:
            before, after = self._saved.changes, [*self._saved.changes, change]
            if (self._labels(before) != self._labels(after)).any():  # undo must always show
                self._save(after)

    def undo(self) -> None:
        with self._lock:
            self._save(self._saved.changes[:-1])

    def state(self) -> dict[str, Any]:
        """Each cluster's labels as bits, and how many changes can be undone."""
        changes = self._saved.changes
        return {"labels": self._labels(changes).tolist(), "changes": len(changes)}
