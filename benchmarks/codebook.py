"""The codebook beside scikit-learn, on as many pixels as a MODIS granule has.

    python benchmarks/codebook.py SCENE.tif

The real pixels of SCENE.tif are tiled to 2030 x 1354, with noise added so that no two are equal.
A seventh band is mixed from the others if it has six.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import rasterio
from sklearn.cluster import MiniBatchKMeans
from sklearn.neighbors import KNeighborsClassifier

from cloudfree.models.codebook.classifier import make_book
from cloudfree.models.codebook.quantising import quantise, spreads
from cloudfree.models.codebook.settings import CodebookSettings

ROWS, COLUMNS, BANDS, K = 2030, 1354, 7, 4


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What a call returns, and its seconds."""
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def granule(path: str) -> np.ndarray:
    """float64 (pixel, 7)."""
    with rasterio.open(path) as raster:
        image = raster.read()[:BANDS].astype(float)
    while len(image) < BANDS:
        image = np.concatenate([image, [np.sqrt(np.abs(image[0] * image[-1]))]])
    rows, cols = np.ix_(np.arange(ROWS) % image.shape[1], np.arange(COLUMNS) % image.shape[2])
    pixels = image[:, rows, cols].reshape(BANDS, -1).T
    return np.ascontiguousarray(pixels + np.random.default_rng(0).normal(0, 30, pixels.shape))


def nearer_wins_ties(distances: np.ndarray) -> np.ndarray:
    """scikit-learn's weights for a majority whose ties go to the nearest vector."""
    return np.ones_like(distances) + 0.01 * 0.5 ** np.arange(K)


def main(path: str) -> None:
    """Print each time, and the ratios."""
    pixels, threads = granule(path), os.cpu_count() or 1
    scales = spreads(pixels)
    quantise(pixels[:5000], 50)  # compiles
    (vectors, index), seconds = timed(quantise, pixels, 1500)
    error = (((pixels - vectors[index]) / scales) ** 2).sum(axis=1).mean()
    print(f"quantise to {len(vectors)}: {seconds:.1f} s, mean squared error {error:.4f}")
    means, theirs = timed(
        MiniBatchKMeans(1500, batch_size=4096, random_state=0).fit, pixels / scales
    )
    print(
        f"MiniBatchKMeans: {theirs:.1f} s ({theirs / seconds:.1f} x), "
        f"{means.inertia_ / len(pixels):.4f}"
    )

    # A full book: four classes of 500 vectors, by quartile of brightness.
    sample = pixels[::97]
    classes = (sample.sum(axis=1).argsort().argsort() * 4 // len(sample)).astype(np.int16)
    book = make_book([(sample, classes)], CodebookSettings(), 0)
    assert book is not None
    book.classify(pixels[:10], K)
    ours, seconds = timed(book.classify, pixels, K, threads)
    print(f"classify by {len(book.vectors)} vectors on {threads} threads: {seconds:.2f} s")
    known, scaled = np.array(book.vectors) / book.scales, pixels / book.scales
    methods = {
        name: KNeighborsClassifier(K, algorithm=name, n_jobs=threads).fit(known, book.classes)
        for name in ("kd_tree", "ball_tree", "brute")
    }
    trials = {name: timed(each.predict, scaled[::20])[1] for name, each in methods.items()}
    print("on a twentieth:", ", ".join(f"{name} {each:.2f} s" for name, each in trials.items()))
    fastest = min(trials, key=trials.__getitem__)
    theirs = timed(methods[fastest].predict, scaled)[1]
    print(f"scikit-learn {fastest}: {theirs:.2f} s ({theirs / seconds:.1f} x)")
    expected = methods["kd_tree"].set_params(weights=nearer_wins_ties).predict(scaled)
    print(f"labels that differ: {(ours != expected).sum()} of {len(ours)}")


if __name__ == "__main__":
    main(sys.argv[1])
