"""The jobs of labelling passes and of training cloud classifiers."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import field_validator

from cloudfree.io.dates import parse_seasons
from cloudfree.io.locations import join
from cloudfree.jobs.composite import InRunTraining, Job, anchor_labels, is_model_file
from cloudfree.jobs.options import Keyword, Names, Options, Text, normal_name, option
from cloudfree.jobs.selection import Selection
from cloudfree.models.codebook.settings import CodebookSettings

_METHOD = CodebookSettings()


def label_mask(labels: str) -> str | None:
    """The mask that ``--labels`` names, or None if it names files."""
    if is_model_file(labels):
        return None
    name = normal_name(labels).replace("+", "-")
    return {"state": "qa", "qa-pixel": "qa"}.get(name, name)


class Quantising(Options):
    """How an image is prepared and clustered. The defaults are the codebook method's."""

    clusters: int = option(
        _METHOD.clusters,
        "Clusters",
        "The vectors that each image is quantised to.",
        ge=2,
        le=20_000,
    )
    min_sun: float = option(
        _METHOD.min_sun,
        "Lowest sun",
        "Cluster no swath pixel with the sun under this many degrees.",
        ge=0,
        lt=90,
    )
    sun_scaled: bool = option(
        _METHOD.sun_scaled,
        "Scale for the sun",
        "Cluster a swath's visible bands scaled for the sun's angle.",
    )
    repair: bool = option(True, "Repair", "Repair error pixels before clustering.")


class Labelling(Quantising, Selection):
    """A pass to label. The fields are the options of ``cloudfree label``."""

    bands: Names = option((), "Bands", "The bands to cluster on. By default those that train uses.")
    out: Text = option("labels", "Output", "The folder that the labels are kept in.", min_length=1)
    port: int = option(
        0, "Port", "The page's port on 127.0.0.1. By default a free one.", ge=0, le=65535
    )
    browser: bool = option(True, "Browser", "Open the page in a browser.")


class CodebookOptions(Quantising):
    """The settings of the k-NN codebook."""

    class_vectors: int = option(
        _METHOD.class_vectors,
        "Vectors a class",
        "The most vectors of each class in a codebook.",
        ge=1,
        le=20_000,
    )
    neighbours: int = option(
        _METHOD.neighbours, "Neighbours", "How many of a codebook's vectors vote.", ge=1, le=64
    )
    books: Names = option(
        _METHOD.books, "Seasonal books", "The seasons that get a codebook of their own."
    )

    @field_validator("books")
    @classmethod
    def _seasons(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        parse_seasons(value)
        return value

    @property
    def codebook_settings(self) -> CodebookSettings:
        return CodebookSettings(**{each.name: getattr(self, each.name) for each in fields(_METHOD)})


class Training(CodebookOptions, Selection, InRunTraining):
    """Classifiers to train. The fields are the options of ``cloudfree train``."""

    labels: Text = option(
        "qa",
        "Labels",
        "A file of polygons or points, class rasters, or a mask: qa, qa60, qa60-b10, scl, state.",
        min_length=1,
    )
    label_field: Text | None = option(None, "Class field", "The attribute that holds the class.")
    labels_crs: Text | None = option(None, "CRS of a CSV", "For points that are not in degrees.")
    model: Names = option(
        ("forest",),
        "Models",
        "cart, forest, svm, boosting, knn, codebook or unet. The best is picked.",
        min_length=1,
    )
    split: Annotated[Literal["auto", "scene", "block"], Keyword] = option(
        "auto",
        "Split",
        "Hold out whole passes (scene) or blocks for testing. auto takes passes if there are four.",
    )
    seed: int = option(0, "Seed", "For sampling and fitting.", ge=0, lt=2**32)

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        return anchor_labels(super().anchor(options, folder), folder)

    @classmethod
    def within(cls, job: Job) -> "Training":
        """The training that ``--mask trained`` stands for."""
        shared = job.model_dump(include=set(cls.model_fields) - set(InRunTraining.model_fields))
        return cls.from_options(shared | job.train.model_dump() | {"out": join(job.out, "models")})
