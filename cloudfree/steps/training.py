"""Train: fitting a cloud classifier to the samples, and keeping its model file."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.crs import nominal_metres
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import Selection
from cloudfree.jobs.training import CodebookOptions, Training, label_mask
from cloudfree.models.codebook.classifier import Codebook
from cloudfree.models.contract import Classifier, Samples
from cloudfree.models.labels import label_files, label_marks
from cloudfree.models.modelfile import Manifest, pack
from cloudfree.models.registry import classifier
from cloudfree.plan import Plan
from cloudfree.plan.bands import FEATURES
from cloudfree.plan.methods import ALL_MASKS
from cloudfree.sensors.classes import CLASS_NAMES
from cloudfree.steps.observations import Observations
from cloudfree.steps.training_samples import first_bands, sample, samples_key
from cloudfree.store import Stored, make_key
from cloudfree.text.locations import file_name

_VERSION = 2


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
            label_marks(labels, None if masks else job.labels, observations.masks.passes.scenes)
        ),
        scores=scores,
    )
    key, record = model_key(observations, job, model.kind), {"kind": model.kind, "scores": scores}
    return observations.reader.store.put(key, record, pack(manifest, model))
