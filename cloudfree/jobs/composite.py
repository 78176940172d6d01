"""The job: one frozen model that flags, YAML, the Python API and the Prefect form all fill."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import yaml
from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from cloudfree.io.locations import absolute
from cloudfree.jobs.form import mask_choices
from cloudfree.jobs.options import (
    Bands,
    Keyword,
    Names,
    Options,
    Text,
    as_list,
    normal_keys,
    normal_name,
    option,
)
from cloudfree.jobs.recipes import recipe_text
from cloudfree.jobs.selection import Selection

#: What ``--rule auto`` chooses from.
AUTO_RULES = ("median", "p25", "p40", "mean", "geomedian", "medoid")


def is_model_file(mask: str) -> bool:
    """Whether a ``--mask`` is a path or URL, and not a mask's name."""
    return bool(re.search(r"[/\\]|\.\w", mask))


def _is_path(mask: str, folder: Path) -> bool:
    """A bare word is a folder of class rasters if there is one, and no mask of that name."""
    is_folder = os.path.isdir(folder / mask)  # noqa: PTH112
    return is_model_file(mask) or (is_folder and normal_name(mask) not in mask_choices())


class Masking(Selection):
    """Scenes, and the masks to classify them with."""

    mask: Names = option(
        ("auto",),
        "Masks",
        "auto, none, qa, scl, qa60, qa60-b10, cldprb, cloud-score, temporal, s2cloudless, csmask, "
        "trained, your own, a model file (FILE#book for a codebook's), or a folder of class "
        "rasters. Several are combined; a|b means b if a cannot be used.",
        min_length=1,
    )
    combine: Annotated[Literal["any", "all", "majority"], Keyword] = option(
        "any", "Combine", "Reject a pixel when any, all or a majority of the masks do."
    )
    threshold: float | None = option(
        None,
        "Threshold (%)",
        "Reject above this chance of cloud: for auto (50), cloud-score (30), cldprb (40) and "
        "s2cloudless (50).",
        ge=0,
        le=100,
    )
    history: int | None = option(
        None,
        "History (days)",
        "How far outside a period auto and the verdict look. By default 32, but 16 for "
        "PlanetScope, 8 for mod09ga and mod09a1, and 2 for modis-l1b. 0 is the period alone.",
        ge=0,
        le=366,
    )
    scl_keep: Annotated[
        tuple[Annotated[int, Field(ge=2, le=11)], ...], BeforeValidator(as_list)
    ] = option((4, 5, 6, 7), "SCL classes", "The classes that --mask scl keeps.")
    buffer: float | None = option(
        None, "Buffer (m)", "Grow the mask by this much. 0 turns all clean-up off.", ge=0, le=5000
    )
    specks: float = option(
        0, "Specks (m)", "Drop masked patches narrower than this, before the buffer.", ge=0, le=2000
    )
    project_shadows: float | None = option(
        None,
        "Project shadows (m)",
        "Also reject dark ground up to this far down-sun of a cloud.",
        gt=0,
        le=10_000,
    )
    mask_resolution: float | None = option(
        None,
        "Mask pixel (m)",
        "The pixel size for s2cloudless (160) and csmask (30).",
        gt=0,
        le=1000,
    )
    l1c_source: Text | None = option(
        None,
        "L1C source",
        "Where s2cloudless finds the L1C twins of L2A scenes. By default --source.",
    )

    _paths: ClassVar[tuple[str, ...]] = (*Selection._paths, "l1c_source")

    @field_validator("mask")
    @classmethod
    def _mask_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n if is_model_file(n) else normal_name(n) for n in names))

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        anchored, masks = super().anchor(options, folder), as_list(options.get("mask"))
        if isinstance(masks, tuple):
            anchored["mask"] = [absolute(n, folder) if _is_path(n, folder) else n for n in masks]
        return anchored


class Classifying(Masking):
    """Class rasters to make. The fields are the options of ``cloudfree classify``."""

    probability: bool = option(
        False, "Probability", "Also write each pass's probability of clear, in percent."
    )


class InRunTraining(Options):
    """How ``--mask trained`` draws its samples. The fields are those of ``cloudfree train``."""

    bands: Names = option((), "Bands", "The bands to learn from. By default all.")
    max_cloud: float | None = option(
        None, "Most cloud (%)", "For the scenes to learn from.", ge=0, le=100
    )
    max_scenes: int = option(30, "Most scenes", "The most passes to draw from.", ge=1)
    samples: int = option(
        10_000, "Samples", "The most pixels of each class from each pass.", ge=10, le=2_000_000
    )
    context: int = option(
        1,
        "Context (pixels)",
        "Also learn from each band's mean this far round a pixel.",
        ge=0,
        le=8,
    )
    cloud_only: bool = option(
        False, "Cloud only", "Learn two classes: cloud, thick or thin, and all else."
    )


class Job(Masking):
    """A composite to make. The fields are the options of ``cloudfree composite``."""

    recipe: Annotated[str | None, Keyword] = option(
        None, "Recipe", "A ready-made method as a preset, which the other options override."
    )
    bands: Bands = option(
        (),
        "Bands",
        "Common or native names, indices such as ndvi or ndmi, and formulas such as "
        "'gndvi=(nir-green)/(nir+green)'. By default red, green, blue, nir.",
    )
    rule: Names = option(
        ("median",),
        "Rules",
        "median, pNN, mean, min, max, std, geomedian, greenest, max-rnb, med-nir, medoid, "
        "nearest-median, best-pixel, first, latest, least-cloudy, smooth for a fit through "
        "time, or your own. Each gives a product. auto picks the best.",
        min_length=1,
    )
    compare: bool = option(
        False, "Compare", "Try each mask with each rule on a sample, and build the best pair."
    )
    period: Annotated[str, Keyword] = option(
        "all",
        "Period",
        "all, month, quarter, year, 16d (MOD13's calendar), or a number of days such as 10d.",
    )
    look_back: int | None = option(
        None,
        "Look back (days)",
        "In place of dates: the last whole period before the run's scheduled time, and any in "
        "this many days.",
        ge=0,
        le=3660,
    )
    season: Names = option(
        (),
        "Seasons",
        "Such as summer=06-01..08-31. Each pools its years, unless the period is year.",
    )
    index: Annotated[Literal["observations", "composite"], Keyword] = option(
        "observations",
        "Indices from",
        "Reduce an index over the observations, or take it from the composite.",
    )
    water: bool = option(
        False, "Replace water", "Use the unmasked P20 wherever its SWIR 2 is under 0.03."
    )
    fill: Annotated[Literal["none", "estimate", "nearest", "least-cloudy"], Keyword] = option(
        "none",
        "Fill gaps",
        "How to fill gaps: estimate them from other dates and similar pixels, or take the nearest "
        "clear date outside the period, or the least cloudy observation in it.",
    )
    fill_days: int = option(
        60,
        "Fill days",
        "How far outside the period estimate, nearest and smooth look.",
        ge=1,
        le=731,
    )
    enough: int | None = option(
        None,
        "Enough observations",
        "Read only the clearest passes from all over the period, until each pixel has this many "
        "clear observations. By default all are read.",
        ge=1,
        le=1000,
    )
    one_a_day: bool = option(
        False, "One a day", "Of a day's clear observations, keep only the latest."
    )
    target_date: date | None = option(
        None, "Target date", "For best-pixel and smooth. By default the period's middle."
    )
    tolerance: float = option(
        1e-6,
        "Tolerance",
        "The geomedian stops at a step this small, in reflectance.",
        ge=1e-7,
        le=0.01,
    )
    labels: Text = option(
        "qa",
        "Labels",
        "For --mask trained: a file of labels, or a mask such as qa60.",
        min_length=1,
    )
    label_field: Text | None = option(
        None, "Class field", "The labels' attribute that holds the class."
    )
    model: Names = option(
        ("forest",), "Models", "For --mask trained. The best is used.", min_length=1
    )
    train: InRunTraining = option(InRunTraining(), "Training", "For --mask trained, in a job file.")
    stack: bool = option(False, "Stack periods", "Also write all periods into one file.")
    visual: bool = option(False, "Visual", "Also write an 8-bit image in true colour.")
    stretch: tuple[float, ...] = option(
        (),
        "Stretch",
        "The values that pictures show darkest and brightest, such as 0 0.3. By default from the "
        "data, the same for all periods.",
    )
    resampling: Annotated[Literal["nearest", "bilinear"], Keyword] = option(
        "nearest",
        "Resampling",
        "nearest or bilinear, for bands on another grid. With nearest, a coarser pixel is a mean.",
    )
    dtype: Annotated[Literal["int16", "float32"], Keyword] = option(
        "int16", "Data type", "int16 or float32."
    )
    nodata: float | None = option(
        None, "Nodata", "For float32, in place of NaN.", ge=-3e38, le=3e38
    )
    file_size: int = option(
        16_384, "File size (pixels)", "A longer image is written in parts, with a VRT.", ge=64
    )
    dask: Text | None = option(
        None, "Dask cluster", "A scheduler's address, or local. By default threads are used."
    )
    dry_run: bool = option(False, "Dry run", "List the passes and the cost, and make no image.")

    @classmethod
    def presets(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        name = normal_name(str(given.get("recipe") or "").strip())
        preset = normal_keys(yaml.safe_load(recipe_text(name))) if name else {}
        if given.keys() & {"like", "tile"}:
            preset = {key: each for key, each in preset.items() if key not in ("crs", "resolution")}
        if isinstance(given.get("train"), Mapping):
            return (
                preset
                | dict(given)
                | {"train": normal_keys(preset.get("train", {})) | normal_keys(given["train"])}
            )
        return preset | dict(given)

    @field_validator("stretch", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> Any:
        text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        ends = re.sub(r"\.\.|[,;]", " ", text).split()
        with suppress(ValueError):
            low, high = map(float, ends)
            if low < high:
                return low, high
        raise ValueError(f"{text!r} is not a low and a higher value. Give two, such as 0 0.3")

    @field_validator("rule")
    @classmethod
    def _distinct(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(normal_name, value)))

    @property
    def fits_through_time(self) -> bool:
        """Whether any pixel may be estimated from the passes on both sides of its period's day."""
        return self.fill == "estimate" or "smooth" in self.rule

    @property
    def days_outside(self) -> int:
        """How far outside a period its pixels may come from."""
        return self.fill_days if self.fits_through_time or self.fill == "nearest" else 0

    def with_all_candidates(self) -> "Job":
        """The job whose plan can read what any of the masks and rules to choose from needs."""
        rules = (name for each in self.rule for name in (AUTO_RULES if each == "auto" else [each]))
        masks = tuple(name for name in self.mask if name != "none" or not self.compare) or ("none",)
        return self.model_copy(update={"rule": tuple(dict.fromkeys(rules)), "mask": masks})

    @field_validator("period")
    @classmethod
    def _period(cls, value: str) -> str:
        value = {"monthly": "month", "quarterly": "quarter", "yearly": "year"}.get(value, value)
        if days := re.fullmatch(r"0*([1-9]\d{0,3}) ?(d|days?)", value):
            return f"{days[1]}d"
        if value not in ("all", "month", "quarter", "year"):
            raise ValueError(
                f"{value!r} is not a period. Give all, month, quarter, year, or days such as 16d"
            )
        return value

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.season and self.period not in ("all", "year"):
            raise ValueError(f"--season goes with --period all or year, and not {self.period}")
        if self.look_back is not None and (self.period == "all" or self.season):
            raise ValueError("--look-back needs a --period such as month or 16d, and no --season")
        if "smooth" in self.rule and (self.compare or "auto" in self.rule):
            raise ValueError(
                "--rule smooth cannot be ranked with other rules, since it also reads other "
                "periods. Make them side by side with composite --rule median,smooth, and compare "
                "their withheld errors"
            )
        if self.enough and (self.water or self.one_a_day or self.fits_through_time):
            raise ValueError(
                "--enough cannot go with --water, --one-a-day, --fill estimate or --rule smooth, "
                "which need every pass. Leave one of them out"
            )
        if self.nodata is not None and self.dtype != "float32":
            raise ValueError("--nodata is for --dtype float32. An int16 image always has -32768")
        return self

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        return anchor_labels(super().anchor(options, folder), folder)


def anchor_labels(options: dict[str, Any], folder: Path, key: str = "labels") -> dict[str, Any]:
    """Make the option ``key`` absolute, if it names files and not a mask."""
    labels = str(options.get(key, "")).strip()
    is_path = labels and (is_model_file(labels) or (folder / labels).exists())
    return options | {key: absolute(labels, folder)} if is_path else options
