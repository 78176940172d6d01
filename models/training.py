"""Training cloud classifiers on a job's scenes."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from cloudfree.accuracy.scores import score
from cloudfree.classes import CLASS_NAMES, CLEAR, CLOUD, THIN_CLOUD, UNSEEN
from cloudfree.errors import InputError
from cloudfree.grid import Window
from cloudfree.job import Job
from cloudfree.locations import file_name
from cloudfree.models.codebook import Codebook
from cloudfree.models.context import with_context
from cloudfree.models.contract import UNLABELLED, Classifier, Samples
from cloudfree.models.labels import cloud_labels, label_files
from cloudfree.models.labels.passes import ReadLabels, labels_by_pass
from cloudfree.models.masks import ALL_MASKS
from cloudfree.models.modelfile import Manifest, pack
from cloudfree.models.quantising import repair_spikes
from cloudfree.models.registry import classifier
from cloudfree.models.sampling import Piece, block_size, choose_split, draw, predict_patches
from cloudfree.plan.bands import FEATURES
from cloudfree.selection import Selection
from cloudfree.sensors.units import SUN
from cloudfree.sources.base import local_version
from cloudfree.steps import Unit, Workspace
from cloudfree.steps.masking import pass_classes
from cloudfree.store import Stored, make_key
from cloudfree.trainjob import CodebookOptions, Training, label_mask

_VERSION = 2
#: A quality layer labels every pixel, and a few tiles of each pass are plenty.
_AUTOMATIC_TILES = 6
_SIDE = 1024  # and not the chunk's, on which no result may depend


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


def _repairs(job: Training) -> bool:
    return job.repair and any(classifier(name) is Codebook for name in job.model)


def _image(space: Workspace, job: Training, number: int, window: Window) -> np.ndarray:
    """The features, and last a plane of the pass's number, so that a drawn pixel keeps its date."""
    scenes = [scene for scene in space.plan.passes[number].scenes if scene.id in space.scenes]
    image = space.reader.bands(scenes, space.plan.bands, window)[0]
    image = with_context(repair_spikes(image) if _repairs(job) else image, job.context)
    return np.concatenate([image, np.full((1, *window.shape), number, np.int16)])


def _first_bands(samples: Samples, count: int) -> Samples:
    return replace(samples, pixels=samples.pixels[:, :count], patches=samples.patches[:, :count])


def _mask_labels(space: Workspace, unit: Unit, number: int) -> np.ndarray:
    classes = pass_classes(space, unit, number)
    return np.where(classes == UNSEEN, UNLABELLED, classes.astype(np.int16))


def _two_classes(read: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    if (labels := read()) is None:
        return None
    merged = np.where(np.isin(labels, (CLOUD, THIN_CLOUD)), np.int16(CLOUD), np.int16(CLEAR))
    return np.where(labels == UNLABELLED, labels, merged)


def _file_labels(space: Workspace, job: Training, notes: list[str]) -> dict[int, ReadLabels]:
    """By pass number, what reads its labels from the files."""
    plan = space.plan
    if (own := labels_by_pass(label_files(job.labels), plan, space.store, notes)) is not None:
        return own
    numbers = {number for unit in space.units(0) for number in space.passes(unit)}
    days = {number: plan.passes[number].time.date() for number in sorted(numbers)}
    labels = cloud_labels(job.labels, space, job)
    notes += labels.notes
    notes += labels.check_dates(list(days.values()))
    days = {number: day for number, day in days.items() if labels.dates & {None, day}}
    if len(set(days.values())) < len(days):
        notes.append("Some labelled days have several passes, and each was given the day's labels.")
    return {number: partial(labels.read, day) for number, day in days.items()}


def _pieces(space: Workspace, job: Training) -> tuple[list[Piece], list[str]]:
    notes, labels = [], None
    tiles: dict[int, list[Unit]] = {}
    for unit in (Unit(0, window) for window in space.in_region(_SIDE)):
        for number in space.passes(unit):
            tiles.setdefault(number, []).append(unit)
    if space.masks:
        mask = space.masks[0]
        source = mask.layers[0] if mask.name == "qa" else mask.name
        notes.append(
            f"The labels come from {source}, so the scores are agreement with it, and not accuracy."
        )
    else:
        labels = _file_labels(space, job, notes)
    numbers = [number for number in sorted(tiles) if labels is None or number in labels]
    places = np.linspace(0, len(numbers) - 1, min(len(numbers), job.max_scenes)).round().astype(int)
    pieces = []
    for number in (numbers[place] for place in places):
        units = tiles[number]
        if labels is None:
            order = np.random.default_rng([job.seed, number]).permutation(len(units))
            units = [units[at] for at in sorted(order[:_AUTOMATIC_TILES])]
        for unit in units:
            read = (
                partial(labels[number], unit.window)
                if labels
                else partial(_mask_labels, space, unit, number)
            )
            pieces.append(
                Piece(
                    number,
                    unit.window,
                    partial(_two_classes, read) if job.cloud_only else read,
                    partial(_image, space, job, number),
                )
            )
    return pieces, notes


def samples_key(space: Workspace, job: Training) -> str:
    """Follows from the scenes, the labels and the settings of the draw."""
    plan = space.plan
    scenes = [
        (name, {k: a.content_id for k, a in scene.assets.items()})
        for name, scene in space.scenes.items()
    ]
    labels = [each.identity for each in space.masks] or [
        (str(p), local_version(p)) for p in label_files(job.labels)
    ]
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
    place = (plan.lattice.model_dump(), plan.window, plan.clip, _SIDE)
    return make_key("samples", _VERSION, place, plan.bands, scenes, labels, settings, _repairs(job))


def sample(space: Workspace, job: Training) -> Stored:
    """The training and test samples, drawn if the store lacks them."""
    key = samples_key(space, job)
    if stored := space.store.get(key):
        return stored
    pieces, notes = _pieces(space, job)
    scenes = len({piece.scene for piece in pieces})
    by_scene = job.split == "scene" or (job.split == "auto" and scenes >= 4)
    split = choose_split(pieces, by_scene, block_size(space.plan.window), job.seed)
    if job.split == "auto" and by_scene and split.unsplit:
        split = choose_split(pieces, False, split.block, job.seed)
    if split.unsplit:
        notes.append(
            f"Too few places to test on: {', '.join(CLASS_NAMES[code] for code in split.unsplit)}."
        )
    drawn = draw(pieces, split, job.samples, job.seed, CLASS_NAMES)
    if SUN in space.plan.offered and SUN not in space.plan.bands:
        notes.append(f"--bands leaves out {SUN}, so --min-sun and --sun-scaled have no effect.")
    codes, counts = np.unique(drawn.train.labels, return_counts=True)
    record = {
        "scenes": scenes,
        "split": "scene" if split.by_scene else f"blocks of {split.block} pixels",
        "training_pixels": {
            CLASS_NAMES[code]: int(n) for code, n in zip(codes.tolist(), counts, strict=True)
        },
        "test_pixels": len(drawn.test.labels),
    }
    arrays = {"passes": drawn.train.pixels[:, -1]} | {
        f"{side} {each.name}": getattr(_first_bands(getattr(drawn, side), -1), each.name)
        for side in ("train", "test")
        for each in fields(Samples)
    }
    return space.store.put(key, {"samples": record, "notes": notes}, arrays)


def _seconds_a_megapixel(model: Classifier, test: Samples) -> float:
    image = np.resize(test.pixels, (256, 256, test.pixels.shape[1])).transpose(2, 0, 1)
    model.predict(image[:, :8, :8], np.ones((8, 8), bool))
    start = time.perf_counter()
    model.predict(image, np.ones((256, 256), bool))
    return (time.perf_counter() - start) * 1e6 / 256**2


def train_one(space: Workspace, job: Training, name: str) -> Stored:
    """A model file as the payload, with its scores on the held-out samples as the record."""
    kind = classifier(name)
    options = job.model_dump(include=set(CodebookOptions.model_fields)) if kind is Codebook else {}
    days = {number: each.time.date() for number, each in enumerate(space.plan.passes)}
    dated = list(map(str, days.values()))
    key = make_key("models", _VERSION, samples_key(space, job), kind.kind, options, dated)
    if stored := space.store.get(key):
        return stored
    drawn = sample(space, job)
    train, test = (
        Samples(*(drawn.array(f"{side} {each.name}") for each in fields(Samples)))
        for side in ("train", "test")
    )
    model: Classifier
    if kind is Codebook:  # it judges a pixel by its own bands, with no context
        train, test = (_first_bands(each, len(space.plan.bands)) for each in (train, test))
        book = Codebook(job.seed, CodebookOptions(**options), space.plan.bands)
        model = book.fit_images(train, drawn.array("passes"), days)
    else:
        model = kind(job.seed).fit(train)
    names = {code: CLASS_NAMES[code] for code in np.union1d(train.labels, test.labels).tolist()}
    scores: dict[str, Any] = score(test.labels, predict_patches(model.predict, test), names)
    # Another algorithm's labels are not the truth.
    scores["measure"] = f"agreement with {space.masks[0].name}" if space.masks else "accuracy"
    scores["seconds_a_megapixel"] = round(_seconds_a_megapixel(model, test), 3)
    if isinstance(model, Codebook):
        scores["books"] = {
            name: {"images": book.images, "vectors": Counter(CLASS_NAMES[c] for c in book.classes)}
            for name, book in model.shelf_.books.items()
        }
    manifest = Manifest(
        kind=kind.kind,
        sensor=space.sensor.name,
        bands=space.plan.bands,
        context=0 if kind is Codebook else job.context,
        classes=names,
        metres=space.plan.offer().metres,
        labels=space.masks[0].name if space.masks else file_name(job.labels),
        scores=scores,
    )
    return space.store.put(key, {"kind": kind.kind, "scores": scores}, pack(manifest, model))
