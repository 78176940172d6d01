"""Scoring a cloud classifier on the samples that were held out from it."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from cloudfree.accuracy.scores import score
from cloudfree.models.codebook.classifier import Codebook
from cloudfree.models.contract import Classifier, Samples
from cloudfree.models.sampling import predict_patches
from cloudfree.sensors.classes import CLASS_NAMES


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
