"""Exact nearest neighbours among a few thousand vectors of a few bands.

The vectors are cut into boxed leaves. A query measures its distance to every box at once, and then
opens only the boxes that can still hold a neighbour. Both loops run in vector registers, which a
walk down a tree cannot.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cloudfree.io.compiled import kernel

_LEAF = 32
_BATCH = 32_768


def _leaves(vectors: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    if len(members) <= _LEAF:
        return [members]
    own = vectors[members]
    ordered = members[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    half = -(-len(members) // _LEAF) // 2 * _LEAF
    return _leaves(vectors, ordered[:half]) + _leaves(vectors, ordered[half:])


@kernel
def _search(  # noqa: C901  (a call in these loops costs more than their work)
    queries: np.ndarray,
    leaves: np.ndarray,
    numbers: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    out: np.ndarray,
) -> None:
    (bands, count), last = lows.shape, out.shape[1] - 1
    bounds, squares, best = np.empty(count), np.empty(_LEAF), np.empty(last + 1)
    found = np.empty(last + 1, np.int32)
    for query in range(len(queries)):
        bounds[:] = 0
        for band in range(bands):
            value = queries[query, band]
            for leaf in range(count):
                gap = value - min(max(value, lows[band, leaf]), highs[band, leaf])
                bounds[leaf] += gap * gap
        first, least = 0, np.inf
        for leaf in range(count):
            if bounds[leaf] < least:
                first, least = leaf, bounds[leaf]
        best[:], found[:], limit = np.inf, -1, np.inf
        for turn in range(count):
            leaf = first + turn - count * (first + turn >= count)
            if bounds[leaf] > limit:
                continue
            squares[:] = 0
            for band in range(bands):
                value = queries[query, band]
                for at in range(leaves.shape[2]):
                    gap = value - leaves[leaf, band, at]
                    squares[at] += gap * gap
            for at in range(_LEAF):
                square = squares[at]
                if square > limit:
                    continue
                number, place = numbers[leaf, at], last + 1
                while place and (
                    square < best[place - 1]
                    or (square == best[place - 1] and number < found[place - 1])
                ):
                    place -= 1
                    if place < last:
                        best[place + 1], found[place + 1] = best[place], found[place]
                if place <= last:
                    best[place], found[place] = square, number
                    limit = best[last]
        for at in range(last + 1):
            out[query, at] = found[at]


class Index:
    """Finite float64 (vector, band), ready to be searched."""

    def __init__(self, vectors: np.ndarray) -> None:
        members = _leaves(vectors, np.arange(len(vectors)))
        self._leaves = np.full((len(members), vectors.shape[1], _LEAF), np.inf)
        self._numbers = np.full((len(members), _LEAF), len(vectors), np.int32)
        for leaf, own in enumerate(members):
            self._leaves[leaf, :, : len(own)], self._numbers[leaf, : len(own)] = vectors[own].T, own
        self._lows = np.column_stack([vectors[own].min(axis=0) for own in members])
        self._highs = np.column_stack([vectors[own].max(axis=0) for own in members])

    def nearest(self, queries: np.ndarray, k: int, threads: int = 1) -> np.ndarray:
        """int32 (query, k): the nearest vector first, and the earlier of two equally near."""
        out = np.empty((len(queries), k), np.int32)

        def search(start: int) -> None:
            batch = np.ascontiguousarray(queries[start : start + _BATCH], float)
            found = out[start : start + _BATCH]
            _search(batch, self._leaves, self._numbers, self._lows, self._highs, found)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(search, range(0, len(queries), _BATCH)))
        return out


@kernel
def vote(neighbours: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """int16 (query,): the commonest class; of equally common ones, that of the nearest vector."""
    out = np.empty(len(neighbours), np.int16)
    for query in range(len(neighbours)):
        most = 0
        for one in neighbours[query]:
            votes = 0
            for other in neighbours[query]:
                votes += classes[other] == classes[one]
            if votes > most:
                out[query], most = classes[one], votes
    return out
