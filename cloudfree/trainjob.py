"""The job of training cloud classifiers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cloudfree.job import InRunTraining, Job, Selection, anchor_labels, is_model_file
from cloudfree.locations import join
from cloudfree.options import Keyword, Names, Text, option


def label_mask(labels: str) -> str | None:
    """The mask that ``--labels`` names, or None if it names files."""
    if is_model_file(labels):
        return None
    name = labels.lower().replace("_", "-").replace("+", "-")
    return {"state": "qa", "qa-pixel": "qa"}.get(name, name)


class Training(Selection, InRunTraining):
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
        "cart, forest, svm, boosting, knn or unet. The best is picked.",
        min_length=1,
    )
    split: Annotated[Literal["auto", "scene", "block"], Keyword] = option(
        "auto",
        "Split",
        "Hold out scenes or blocks for testing. auto takes scenes if there are four.",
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
