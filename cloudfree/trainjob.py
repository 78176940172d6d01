"""The job of training cloud classifiers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cloudfree.job import Selection, is_model_file
from cloudfree.locations import absolute
from cloudfree.options import Keyword, Names, Text, option


def label_mask(labels: str) -> str | None:
    """The mask that ``--labels`` names, or None if it names files."""
    if is_model_file(labels):
        return None
    name = labels.lower().replace("_", "-").replace("+", "-")
    return {"state": "qa", "qa-pixel": "qa"}.get(name, name)


class Training(Selection):
    """Classifiers to train. The fields are the options of ``cloudfree train``."""

    labels: Text = option(
        "qa",
        "Labels",
        "A file of polygons or points, class rasters, or a mask: qa, qa60, qa60-b10, scl, state.",
        min_length=1,
    )
    label_field: Text | None = option(None, "Class field", "The attribute that holds the class.")
    labels_crs: Text | None = option(None, "CRS of a CSV", "For points that are not in degrees.")
    bands: Names = option(
        (), "Bands", "The bands to learn from. By default all that the scenes have."
    )
    model: Names = option(
        ("forest",),
        "Models",
        "cart, forest, svm, boosting, knn or unet. The best is picked.",
        min_length=1,
    )
    context: int = option(
        1,
        "Context (pixels)",
        "Also learn from each band's mean this far round a pixel.",
        ge=0,
        le=8,
    )
    samples: int = option(
        10_000, "Samples", "The most pixels of each class from each scene.", ge=10, le=2_000_000
    )
    max_scenes: int = option(30, "Most scenes", "The most passes to draw from.", ge=1)
    split: Annotated[Literal["auto", "scene", "block"], Keyword] = option(
        "auto",
        "Split",
        "Hold out scenes or blocks for testing. auto takes scenes if there are four.",
    )
    seed: int = option(0, "Seed", "For sampling and fitting.", ge=0, lt=2**32)

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        anchored, labels = super().anchor(options, folder), str(options.get("labels", "")).strip()
        if labels and (is_model_file(labels) or (folder / labels).exists()):
            anchored["labels"] = absolute(labels, folder)
        return anchored
