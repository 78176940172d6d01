"""Scores of one set of classes against another, all worked out from the confusion matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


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
