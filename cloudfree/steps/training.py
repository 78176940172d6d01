"""Train: drawing labelled pixels from a job's scenes, and fitting classifiers to them."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.crs import nominal_metres
from cloudfree.geo.grid import Window
from cloudfree.io.locations import file_name
from cloudfree.io.store import Stored, make_key
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import CodebookOptions, Training, label_mask
from cloudfree.models.codebook.classifier import Codebook
from cloudfree.models.codebook.quantising import repair_spikes
from cloudfree.models.contract import UNLABELLED, Classifier, Samples, with_context
from cloudfree.models.labels import label_files, label_hashes, open_labels
from cloudfree.models.labels.clusters import split_by_cluster
from cloudfree.models.labels.passes import are_clustered, labels_by_pass
from cloudfree.models.modelfile import Manifest, pack
from cloudfree.models.registry import classifier
from cloudfree.models.sampling import LabelledWindow, Split, block_size, choose_split, draw
from cloudfree.rasters.local_files import local_version
from cloudfree.sensors.classes import CLASS_NAMES, CLEAR, CLOUD, NO_CLASS, THIN_CLOUD
from cloudfree.sensors.units import SUN
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.bands import FEATURES
from cloudfree.steps.plan.methods import ALL_MASKS
from cloudfree.steps.tiling import Subset

#: Of the draw, and of the fitting.
_VERSION = 2
#: A quality layer labels every pixel, and a few squares of each pass are plenty.
_AUTOMATIC_SQUARES = 6
_SIDE = 1024  # and not the chunk's, on which no result may depend
_LEAKS = (
    "Whole clusters could not be held out, so each test pixel has twins that were trained on, and "
    "no score can be given. Label several clusters of each class, and keep the .npz files beside "
    "the labels."
)

ReadLabels = Callable[[Window], np.ndarray | None]


def _repairs(job: Training) -> bool:
    return job.repair and any(classifier(name) is Codebook for name in job.model)


def _image(observations: Observations, job: Training, number: int, window: Window) -> np.ndarray:
    """The features, and last a plane of the pass's number, so that a drawn pixel keeps its date."""
    scenes = observations.masks.passes.scenes_of(number)
    image = observations.nearest.bands(scenes, observations.plan.bands, window)[0]
    image = with_context(repair_spikes(image) if _repairs(job) else image, job.context)
    return np.concatenate([image, np.full((1, *window.shape), number, np.int16)])


def first_bands(samples: Samples, count: int) -> Samples:
    """The samples without their later bands."""
    return replace(samples, pixels=samples.pixels[:, :count], patches=samples.patches[:, :count])


def _mask_labels(observations: Observations, subset: Subset, number: int) -> np.ndarray:
    classes = observations.masks.classes(subset, number)
    return np.where(classes == NO_CLASS, UNLABELLED, classes.astype(np.int16))


def _two_classes(read: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    if (labels := read()) is None:
        return None
    merged = np.where(np.isin(labels, (CLOUD, THIN_CLOUD)), np.int16(CLOUD), np.int16(CLEAR))
    return np.where(labels == UNLABELLED, labels, merged)


def _file_labels(
    observations: Observations, job: Training, notes: list[str]
) -> dict[int, ReadLabels]:
    """By pass number, what reads its labels from the files."""
    plan, store, passes = observations.plan, observations.reader.store, observations.masks.passes
    own = labels_by_pass(label_files(job.labels), plan.passes, plan.grid, store, notes)
    if own is not None:
        return {
            n: partial(each.read, next(iter(each.dates - {None}), None)) for n, each in own.items()
        }
    numbers = {
        number for chunk in observations.masks.tiling.chunks(0) for number in passes.touching(chunk)
    }
    days = {number: plan.passes[number].time.date() for number in sorted(numbers)}
    labels = open_labels(job.labels, plan.grid, plan.window, store, job.label_field, job.labels_crs)
    notes += labels.notes
    notes += labels.check_dates(list(days.values()))
    days = {number: day for number, day in days.items() if labels.dates & {None, day}}
    if len(set(days.values())) < len(days):
        notes.append("Some labelled days have several passes, and each was given the day's labels.")
    return {number: partial(labels.read, day) for number, day in days.items()}


def _labelled_windows(
    observations: Observations, job: Training
) -> tuple[list[LabelledWindow], list[str]]:
    notes, labels = [], None
    squares: dict[int, list[Subset]] = {}
    for subset in (Subset(0, window) for window in observations.masks.tiling.clip.squares(_SIDE)):
        for number in observations.masks.passes.touching(subset):
            squares.setdefault(number, []).append(subset)
    if observations.masks.used:
        mask = observations.masks.used[0]
        given_by = mask.layers[0] if mask.name == "qa" else mask.name
        notes.append(
            f"The labels come from {given_by}, so the scores are agreement with it, and not "
            "accuracy."
        )
    else:
        labels = _file_labels(observations, job, notes)
    numbers = [number for number in sorted(squares) if labels is None or number in labels]
    places = np.linspace(0, len(numbers) - 1, min(len(numbers), job.max_scenes)).round().astype(int)
    windows = []
    for number in (numbers[place] for place in places):
        subsets = squares[number]
        if labels is None:
            order = np.random.default_rng([job.seed, number]).permutation(len(subsets))
            subsets = [subsets[at] for at in sorted(order[:_AUTOMATIC_SQUARES])]
        for subset in subsets:
            read = (
                partial(labels[number], subset.window)
                if labels
                else partial(_mask_labels, observations, subset, number)
            )
            windows.append(
                LabelledWindow(
                    number,
                    subset.window,
                    partial(_two_classes, read) if job.cloud_only else read,
                    partial(_image, observations, job, number),
                )
            )
    return windows, notes


def _is_clustered(observations: Observations, job: Training) -> bool:
    return not observations.masks.used and are_clustered(label_files(job.labels))


def samples_key(observations: Observations, job: Training) -> str:
    """Follows from the scenes, the labels and the settings of the draw."""
    plan = observations.plan
    scenes = [
        (name, {k: a.content_id for k, a in scene.assets.items()})
        for name, scene in observations.masks.passes.scenes.items()
    ]
    labels: list[Any] = [
        (each.identity(plan.passes[0]), each.decision.identity) for each in observations.masks.used
    ] or [(str(p), local_version(p)) for p in label_files(job.labels)]
    settings = job.model_dump(
        include={
            "label_field",
            "labels_crs",
            "context",
            "cloud_only",
            "samples",
            "max_scenes",
            "split",
            "seed",
        }
    )
    if _is_clustered(observations, job):
        labels += [local_version(p.with_suffix(".npz")) for p in label_files(job.labels)]
    place = (plan.grid.model_dump(), plan.window, plan.clip, _SIDE)
    return make_key("samples", _VERSION, place, plan.bands, scenes, labels, settings, _repairs(job))


def _split(observations: Observations, job: Training, windows: list[LabelledWindow]) -> Split:
    passes = len({each.number for each in windows})
    by_pass = job.split == "scene" or (job.split == "auto" and passes >= 4)
    split = choose_split(windows, by_pass, block_size(observations.plan.window), job.seed)
    if job.split == "auto" and by_pass and split.unsplit:
        return choose_split(windows, False, split.block, job.seed)
    return split


def _arrays(side: str, samples: Samples) -> dict[str, np.ndarray]:
    return {
        f"{side} {each.name}": getattr(first_bands(samples, -1), each.name)
        for each in fields(Samples)
    }


def sample(observations: Observations, job: Training) -> Stored:
    """The training and test samples, drawn if the store lacks them."""
    if made := [band for band in observations.plan.bands if band not in observations.plan.reads]:
        raise InputError(
            f"A classifier learns from bands, and {made[0]} is an index. Leave it out."
        )
    key = samples_key(observations, job)
    if stored := observations.reader.store.get(key):
        return stored
    windows, notes = _labelled_windows(observations, job)
    plan, split, arrays = observations.plan, _split(observations, job, windows), {}
    passes = len({each.number for each in windows})
    held_out = "scene" if split.by_pass else f"blocks of {split.block} pixels"
    # A cluster is of one pass, so only a split by block can cut through one.
    leaks = not split.by_pass and _is_clustered(observations, job)
    own = leaks and labels_by_pass(
        label_files(job.labels), plan.passes, plan.grid, observations.reader.store, []
    )
    if own and (by_cluster := split_by_cluster(windows, own, split.block, job.seed)):
        train, test, split = by_cluster
        every = draw([*windows, *test], split, job.samples, job.seed, CLASS_NAMES).train
        arrays = _arrays("all", every) | {"all passes": every.pixels[:, -1]}
        windows, held_out, leaks = [*train, *test], "cluster", False
    if leaks:
        notes.append(_LEAKS)
    if split.unsplit:
        notes.append(
            f"Too few places to test on: {', '.join(CLASS_NAMES[code] for code in split.unsplit)}."
        )
    drawn = draw(windows, split, job.samples, job.seed, CLASS_NAMES)
    if SUN in observations.plan.available and SUN not in observations.plan.bands:
        notes.append(f"--bands leaves out {SUN}, so --min-sun and --sun-scaled have no effect.")
    codes, counts = np.unique(drawn.train.labels, return_counts=True)
    record = {
        "scenes": passes,
        "split": held_out,
        "training_pixels": {
            CLASS_NAMES[code]: int(n) for code, n in zip(codes.tolist(), counts, strict=True)
        },
        "test_pixels": len(drawn.test.labels),
    }
    arrays |= (
        {"passes": drawn.train.pixels[:, -1]}
        | _arrays("train", drawn.train)
        | _arrays("test", drawn.test)
    )
    return observations.reader.store.put(
        key, {"samples": record, "notes": notes, "leaks": leaks}, arrays
    )


def reading_job(job: Training) -> Job:
    """The job whose plan reads the features, and the mask that gives automatic labels."""
    for name in job.model:
        classifier(name)
    mask = label_mask(job.labels)
    if mask is None:
        label_files(job.labels)
    elif any(name not in ALL_MASKS for name in mask.split("|")):
        raise InputError(
            f"--labels: {job.labels!r} is neither a file nor a mask ({', '.join(ALL_MASKS)}, "
            "state)."
        )
    shared = job.model_dump(include=set(Selection.model_fields))
    return Job.from_options(shared | {"bands": job.bands or FEATURES, "mask": mask or "none"})


def model_key(observations: Observations, job: Training, kind: str) -> str:
    """Where the model file is kept, with its scores as the record."""
    is_codebook = kind == Codebook.kind
    options = job.model_dump(include=set(CodebookOptions.model_fields)) if is_codebook else {}
    days = [str(each.time.date()) for each in observations.plan.passes]
    return make_key("models", _VERSION, samples_key(observations, job), kind, options, days)


def _samples(drawn: Stored, side: str) -> Samples:
    return Samples(*(drawn.array(f"{side} {each.name}") for each in fields(Samples)))


def _fitted(plan: Plan, job: Training, kind: str, drawn: Stored, side: str) -> Classifier:
    train = _samples(drawn, side)
    if kind != Codebook.kind:
        return classifier(kind)(job.seed).fit(train)
    days = {number: each.time.date() for number, each in enumerate(plan.passes)}
    passes = drawn.array("passes" if side == "train" else f"{side} passes")
    codebook = Codebook(job.seed, job.codebook_settings, plan.bands)
    # A codebook judges a pixel by its own bands, with no context.
    return codebook.fit_images(first_bands(train, len(plan.bands)), passes, days)


class Fitted(NamedTuple):
    """``tested`` never saw ``test``. ``model`` is the one to keep, which may have."""

    model: Classifier
    tested: Classifier
    test: Samples
    names: dict[int, str]
    #: Whether the test pixels share clusters with those that it was trained on.
    leaks: bool


def fit(observations: Observations, job: Training, kind: str) -> Fitted:
    """Where whole clusters were held out, the model is fitted again, so as to lose none of them."""
    plan, drawn = observations.plan, sample(observations, job)
    test = _samples(drawn, "test")
    codes = np.union1d(drawn.array("train labels"), test.labels).tolist()
    tested = _fitted(plan, job, kind, drawn, "train")
    again = "all labels" in drawn.record["arrays"]
    return Fitted(
        _fitted(plan, job, kind, drawn, "all") if again else tested,
        tested,
        first_bands(test, len(plan.bands)) if kind == Codebook.kind else test,
        {code: CLASS_NAMES[code] for code in codes},
        drawn.record.get("leaks", False),
    )


def save(
    observations: Observations,
    job: Training,
    model: Classifier,
    names: dict[int, str],
    scores: dict[str, Any],
) -> Stored:
    """Put the model file in the store."""
    plan, masks = observations.plan, observations.masks.used
    labels = masks[0].name if masks else file_name(job.labels)
    manifest = Manifest(
        kind=model.kind,
        sensor=plan.sensor,
        bands=plan.bands,
        context=0 if isinstance(model, Codebook) else job.context,
        classes=names,
        metres=nominal_metres(plan.grid.crs, plan.grid.pixel),
        labels=labels,
        label_marks=tuple(
            label_hashes(labels, None if masks else job.labels, observations.masks.passes.scenes)
        ),
        scores=scores,
    )
    key, record = model_key(observations, job, model.kind), {"kind": model.kind, "scores": scores}
    return observations.reader.store.put(key, record, pack(manifest, model))
