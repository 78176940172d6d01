"""Training cloud classifiers on a job's scenes."""

import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from cloudfree.accuracy.scores import score
from cloudfree.classes import CLASS_NAMES, CLEAR, CLOUD, THIN_CLOUD, UNSEEN
from cloudfree.errors import InputError
from cloudfree.grid import Window
from cloudfree.job import Job, Selection
from cloudfree.locations import file_name
from cloudfree.models.context import with_context
from cloudfree.models.contract import UNLABELLED, Classifier, Samples
from cloudfree.models.labels import label_files, open_labels
from cloudfree.models.masks import ALL_MASKS
from cloudfree.models.modelfile import Manifest, pack
from cloudfree.models.registry import classifier
from cloudfree.models.sampling import Piece, block_size, choose_split, draw, predict_patches
from cloudfree.sources.base import local_version
from cloudfree.steps import Unit, Workspace
from cloudfree.steps.masking import pass_classes
from cloudfree.store import Stored, make_key
from cloudfree.trainjob import Training, label_mask

_VERSION = 1
#: A quality layer labels every pixel, and a few tiles of each pass are plenty.
_AUTOMATIC_TILES = 6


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
    return Job.from_options(shared | {"bands": job.bands or "all", "mask": mask or "none"})


def _image(space: Workspace, context: int, number: int, window: Window) -> np.ndarray:
    scenes = [scene for scene in space.plan.passes[number].scenes if scene.id in space.scenes]
    return with_context(space.reader.bands(scenes, space.plan.bands, window)[0], context)


def _mask_labels(space: Workspace, unit: Unit, number: int) -> np.ndarray:
    classes = pass_classes(space, unit, number)
    return np.where(classes == UNSEEN, UNLABELLED, classes.astype(np.int16))


def _two_classes(read: Callable[[], np.ndarray | None]) -> np.ndarray | None:
    if (labels := read()) is None:
        return None
    merged = np.where(np.isin(labels, (CLOUD, THIN_CLOUD)), np.int16(CLOUD), np.int16(CLEAR))
    return np.where(labels == UNLABELLED, labels, merged)


def _pieces(space: Workspace, job: Training) -> tuple[list[Piece], list[str]]:
    plan, notes, labels = space.plan, [], None
    tiles: dict[int, list[Unit]] = {}
    for unit in space.units(0):
        for number in space.passes(unit):
            tiles.setdefault(number, []).append(unit)
    days = {number: plan.passes[number].time.date() for number in sorted(tiles)}
    if space.masks:
        mask = space.masks[0]
        source = mask.layers[0] if mask.name == "qa" else mask.name
        notes.append(
            f"The labels come from {source}, so the scores are agreement with it, and not accuracy."
        )
    else:
        labels = open_labels(
            job.labels,
            plan.lattice,
            plan.window,
            space.store,
            field=job.label_field,
            crs=job.labels_crs,
        )
        notes += labels.notes
        if None in labels.dates and len(set(days.values())) > 1:
            raise InputError(
                f"The labels have no date, and there are {len(days)} passes. Clouds move, so give "
                "a date field, put the date in the file's name, or choose one day with --start "
                "and --end."
            )
        if missed := sorted(filter(None, labels.dates - set(days.values()))):
            notes.append(f"There is no scene for the labels of {', '.join(map(str, missed[:10]))}.")
        days = {number: day for number, day in days.items() if labels.dates & {None, day}}
        if not days:
            raise InputError(f"{notes[-1]} Check the dates.")
    places = np.linspace(0, len(days) - 1, min(len(days), job.max_scenes)).round().astype(int)
    pieces = []
    for number in (list(days)[place] for place in places):
        units = tiles[number]
        if labels is None:
            order = np.random.default_rng([job.seed, number]).permutation(len(units))
            units = [
                units[at]
                for at in sorted(order[: _AUTOMATIC_TILES * (1024 // plan.chunk) ** 2 or 1])
            ]
        for unit in units:
            read = (
                partial(labels.read, days[number], unit.window)
                if labels
                else partial(_mask_labels, space, unit, number)
            )
            pieces.append(
                Piece(
                    number,
                    unit.window,
                    partial(_two_classes, read) if job.cloud_only else read,
                    partial(_image, space, job.context, number),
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
    place = (plan.lattice.model_dump(), plan.window, plan.clip, plan.chunk)
    return make_key("samples", _VERSION, place, plan.bands, scenes, labels, settings)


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
    codes, counts = np.unique(drawn.train.labels, return_counts=True)
    record = {
        "scenes": scenes,
        "split": "scene" if split.by_scene else f"blocks of {split.block} pixels",
        "training_pixels": {
            CLASS_NAMES[code]: int(n) for code, n in zip(codes.tolist(), counts, strict=True)
        },
        "test_pixels": len(drawn.test.labels),
    }
    arrays = {
        f"{side} {each.name}": getattr(getattr(drawn, side), each.name)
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
    key = make_key("models", _VERSION, samples_key(space, job), kind.kind)
    if stored := space.store.get(key):
        return stored
    drawn = sample(space, job)
    train, test = (
        Samples(*(drawn.array(f"{side} {each.name}") for each in fields(Samples)))
        for side in ("train", "test")
    )
    model = kind(job.seed).fit(train)
    names = {code: CLASS_NAMES[code] for code in np.union1d(train.labels, test.labels).tolist()}
    scores: dict[str, Any] = score(test.labels, predict_patches(model.predict, test), names)
    # Another algorithm's labels are not the truth.
    scores["measure"] = f"agreement with {space.masks[0].name}" if space.masks else "accuracy"
    scores["seconds_a_megapixel"] = round(_seconds_a_megapixel(model, test), 3)
    manifest = Manifest(
        kind=kind.kind,
        sensor=space.sensor.name,
        bands=space.plan.bands,
        context=job.context,
        classes=names,
        metres=space.plan.offer().metres,
        labels=space.masks[0].name if space.masks else file_name(job.labels),
        scores=scores,
    )
    return space.store.put(key, {"kind": kind.kind, "scores": scores}, pack(manifest, model))
