"""Scores of classes against labels, and how sure their differences are."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.models.codebook.classifier import Codebook
from cloudfree.models.contract import Classifier, Samples
from cloudfree.models.sampling import predict_patches
from cloudfree.sensors.classes import CLASS_NAMES

_DRAWS = 2000


def confusion(reference: np.ndarray, found: np.ndarray, codes: Sequence[int]) -> np.ndarray:
    """int64 (reference, found) counts over ``codes``. A pixel with any other code is left out."""
    order = np.argsort(codes)
    ordered, size = np.asarray(codes)[order], len(codes)
    known = np.isin(reference, ordered) & np.isin(found, ordered)
    rows, cols = (order[np.searchsorted(ordered, each[known])] for each in (reference, found))
    return np.bincount(rows * size + cols, minlength=size * size).reshape(size, size)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def kappa(matrix: np.ndarray) -> float | None:
    """Cohen's kappa. None where both sides have one and the same class."""
    total = float(matrix.sum())
    chance = float(matrix.sum(axis=0).astype(float) @ matrix.sum(axis=1))
    return _ratio(total * np.trace(matrix) - chance, total**2 - chance)


def scores(matrix: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
    """Overall and per-class scores. One that is undefined is None."""
    total, right = matrix.sum(), np.diag(matrix)
    present, called = matrix.sum(axis=1), matrix.sum(axis=0)
    classes = {}
    for name, hit, real, said in zip(names, right, present, called, strict=True):
        recall, others_kept = _ratio(hit, real), _ratio(total - real - said + hit, total - real)
        classes[name] = {
            "pixels": int(real),
            "producers_accuracy": recall,
            "users_accuracy": _ratio(hit, said),
            "f1": _ratio(2 * hit, real + said),
            "iou": _ratio(hit, real + said - hit),
            # Of this class against all the others.
            "balanced_accuracy": None
            if recall is None or others_kept is None
            else (recall + others_kept) / 2,
        }
    return {
        "pixels": int(total),
        "overall_accuracy": _ratio(right.sum(), total),
        "balanced_accuracy": _ratio(
            (right / np.maximum(present, 1)).sum(), int(np.count_nonzero(present))
        ),
        "kappa": kappa(matrix),
        "classes": classes,
        "confusion": {"names": list(names), "rows_are": "reference", "counts": matrix.tolist()},
    }


def withheld(found: Mapping[str, Any]) -> dict[str, Any]:
    """``scores`` of pixels that the model has in effect seen: the counts, and None for the rest."""
    classes = {
        name: dict.fromkeys(own) | {"pixels": own["pixels"]}
        for name, own in found["classes"].items()
    }
    return {
        **found,
        **dict.fromkeys(("overall_accuracy", "balanced_accuracy", "kappa")),
        "classes": classes,
    }


def score(reference: np.ndarray, found: np.ndarray, names: Mapping[int, str]) -> dict[str, Any]:
    """``scores`` for two arrays of class codes."""
    return scores(confusion(reference, found, list(names)), list(names.values()))


def _seconds_a_megapixel(model: Classifier, test: Samples) -> float:
    image = np.resize(test.pixels, (256, 256, test.pixels.shape[1])).transpose(2, 0, 1)
    model.predict(image[:, :8, :8], np.ones((8, 8), bool))
    start = time.perf_counter()
    model.predict(image, np.ones((256, 256), bool))
    return (time.perf_counter() - start) * 1e6 / 256**2


def held_out_scores(
    model: Classifier, test: Samples, names: Mapping[int, str], labelled_by: str | None
) -> dict[str, Any]:
    """``labelled_by`` names the mask that gave the labels, if they are not the user's."""
    scores = score(test.labels, predict_patches(model.predict, test), names)
    # Another algorithm's labels are not the truth.
    scores["measure"] = f"agreement with {labelled_by}" if labelled_by else "accuracy"
    scores["seconds_a_megapixel"] = round(_seconds_a_megapixel(model, test), 3)
    return scores


def books_of(model: Classifier) -> dict[str, Any]:
    """For a codebook's scores: the images and the vectors of each of its books."""
    if not isinstance(model, Codebook):
        return {}
    books = {
        name: {"images": book.images, "vectors": Counter(CLASS_NAMES[c] for c in book.classes)}
        for name, book in model.file_.books.items()
    }
    return {"books": books}


def block_intervals(
    reference: np.ndarray, found: np.ndarray, groups: np.ndarray, codes: Sequence[int]
) -> dict[str, list[float] | None]:
    """95% bootstrap intervals of overall accuracy and kappa. None with a single block."""
    blocks = np.array(
        [
            confusion(reference[groups == each], found[groups == each], codes)
            for each in np.unique(groups)
        ]
    )
    if len(blocks) < 2:
        return {"overall_accuracy": None, "kappa": None}
    times = np.random.default_rng(0).multinomial(
        len(blocks), np.full(len(blocks), 1 / len(blocks)), _DRAWS
    )
    matrices = np.tensordot(times, blocks, 1)
    drawn = {
        "overall_accuracy": np.trace(matrices, axis1=1, axis2=2) / matrices.sum(axis=(1, 2)),
        "kappa": [value for value in map(kappa, matrices) if value is not None] or [0],
    }
    return {name: np.percentile(values, [2.5, 97.5]).tolist() for name, values in drawn.items()}


def paired_p(one_right: np.ndarray, other_right: np.ndarray, groups: np.ndarray) -> float:
    """The chance of so large a lead in accuracy if each block could as well favour either side."""
    lead = np.bincount(
        np.unique(groups, return_inverse=True)[1], one_right.astype(float) - other_right
    )
    signs = np.random.default_rng(0).choice([-1, 1], (5 * _DRAWS, len(lead)))
    return float((1 + (np.abs(signs @ lead) >= abs(lead.sum())).sum()) / (1 + len(signs)))
