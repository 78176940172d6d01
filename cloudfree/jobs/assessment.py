"""The job of an assessment. Which one it is follows from the options that it has."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from cloudfree.io.locations import absolute
from cloudfree.jobs.composite import Job, Masking, anchor_labels
from cloudfree.jobs.options import Bands, Names, Text, as_list, option
from cloudfree.jobs.training import label_mask


def split_name(product: str) -> tuple[str, str]:
    """The name, or "", and the path of ``[NAME=]PATH``."""
    named = re.fullmatch(r"([^=/\\]+)=(.+)", product)
    return (named[1].strip(), named[2].strip()) if named else ("", product)


class Assessment(Masking):
    """The fields are the options of ``cloudfree assess``."""

    reference: Text | None = option(
        None,
        "Reference",
        "Labels or a mask to score the masks against; with a map, reference points.",
    )
    rule: Names = option((), "Rules", "Rank these against the masks, and build the best pair.")
    bands: Bands = option((), "Bands", "The bands to rank rules on.")
    product: Names = option(
        (), "Products", "For the land-cover test: NAME=PATH of a GeoTIFF, a glob or a run's output."
    )
    labels: Text | None = option(
        None, "Land-cover labels", "Polygons, a class raster, or a CSV of points."
    )
    label_field: Text | None = option(
        None, "Class field", "The attribute or column that holds the class."
    )
    labels_crs: Text | None = option(None, "CRS of a CSV", "For points that are not in degrees.")
    model: Names = option(
        ("forest", "svm", "unet"), "Classifiers", "For the land-cover test.", min_length=1
    )
    block: int | None = option(
        None, "Block (pixels)", "The side of the held-out blocks.", ge=4, le=256, multiple_of=4
    )
    samples: int = option(
        10_000, "Samples", "The most training pixels of each class.", ge=10, le=2_000_000
    )
    map: Text | None = option(None, "Map", "A class raster whose areas and accuracy are wanted.")
    design: int | None = option(
        None, "Points to draw", "Draw a stratified sample of the map.", ge=2, le=100_000
    )
    matrix: Text | None = option(
        None, "Error matrix", "A CSV of map rows, reference columns, and pixels or hectares."
    )
    seed: int = option(0, "Seed", "For sampling and fitting.", ge=0, lt=2**32)

    _paths: ClassVar[tuple[str, ...]] = (*Masking._paths, "labels", "map", "matrix")

    @property
    def kind(self) -> Literal["land cover", "design", "areas", "masks", "methods"]:
        if self.product or self.labels:
            return "land cover"
        if self.map or self.matrix or self.design:
            return "design" if self.design else "areas"
        return "masks" if not self.rule and (self.reference or len(self.mask) > 1) else "methods"

    @property
    def reference_mask(self) -> str | None:
        """The mask that ``reference`` names, if it names no labels."""
        if not self.reference:
            return None
        return (
            self.reference
            if re.search(r"\.model(#\w+)?$", self.reference)
            else label_mask(self.reference)
        )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "land cover" and not (self.product and self.labels):
            raise ValueError("the land-cover test needs both --product and --labels")
        if self.kind == "design" and not self.map:
            raise ValueError("--design needs --map")
        if self.kind == "areas" and bool(self.matrix) == bool(self.map and self.reference):
            raise ValueError("give --map with --reference or --design, or else --matrix alone")
        if self.kind == "masks" and ("none" in self.mask or self.mask == (self.reference_mask,)):
            raise ValueError("give a --mask that classifies, and differs from the reference")
        if self.rule and self.reference:
            raise ValueError("--rule is ranked against withheld passes, and takes no --reference")
        return self

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        anchored = super().anchor(options, folder)
        if options.get("reference"):
            anchored = anchor_labels(anchored, folder, "reference")
        if options.get("product"):
            parts = map(split_name, as_list(options["product"]))
            anchored["product"] = [
                (f"{name}=" if name else "") + absolute(path, folder) for name, path in parts
            ]
        return anchored

    def reading_job(self) -> Job:
        """The job that reads the scenes: a comparison, or with the reference as first mask."""
        shared = self.model_dump(include=set(Masking.model_fields))
        if self.kind == "methods":
            return Job.from_options(
                shared | {"bands": self.bands, "rule": self.rule or "auto", "compare": True}
            )
        return Job.from_options(
            shared | {"mask": [*filter(None, [self.reference_mask]), *self.mask]}
        )
