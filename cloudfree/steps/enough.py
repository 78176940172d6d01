"""``--enough``: choosing from the masks the few passes that give each pixel its observations."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cloudfree.plan.sizing import choosing_side
from cloudfree.steps.masking import clear_pixels, make_mask, mask_key
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace

_VERSION = 1
#: Most chunks have a few pixels that are seldom clear, and to give those their full number would
#: take nearly every pass. So this share of a square may go short, but not of the least number.
MOST_SHORT, LEAST = 0.01, 3
#: Serving all the pixels that lack their least counts as this share of serving all that are short.
_FOR_LEAST = 0.3


class Choice(NamedTuple):
    """The passes in the order of reading, and uint16 (rows, columns): how many each pixel takes.

    The passes that were not chosen come last. They serve where a chosen one has an empty band.
    """

    order: list[int]
    quota: np.ndarray


def _shares(bits: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each pass's packed clear pixels, the share of bool ``pixels`` that are among them."""
    packed = np.packbits(pixels)
    served = [np.bitwise_count(own & packed).sum() for own in bits]
    return np.array(served) / max(np.count_nonzero(pixels), 1)


def choose(bits: np.ndarray, size: int, enough: int) -> Choice:
    """From uint8 (pass, byte), oldest first: ``size`` packed bits each, set where it is clear.

    The passes are cut into ``enough`` runs. Each turn takes the one that is clear at most of the
    pixels still short, divided by one more than the number already taken from its run.
    """
    available, count = np.zeros((2, size), np.uint16)
    for own in bits:
        available += np.unpackbits(own, count=size)
    full, least = np.minimum(available, enough), np.minimum(available, min(LEAST, enough))
    run, within = np.divmod((np.arange(len(bits)) + 0.5) * enough / max(len(bits), 1), 1)
    run, taken, order = run.astype(int), np.zeros(enough), list[int]()
    # Of equally clear passes, the one in the middle of its run goes first.
    middling = 1 - 1e-6 * np.abs(within - 0.5)
    while True:
        short, starved = count < full, count < least
        if np.count_nonzero(short) <= MOST_SHORT * np.count_nonzero(available):
            short = starved
        if not short.any():
            break
        worth = _shares(bits, short) * middling / (1 + taken[run])
        worth += _FOR_LEAST * _shares(bits, starved)
        worth[order] = -1
        order.append(best := int(worth.argmax()))
        taken[run[best]] += 1
        count += np.unpackbits(bits[best], count=size)
    clearest = np.argsort(-_shares(bits, available > 0) * middling, kind="stable").tolist()
    return Choice(list(dict.fromkeys([*order, *clearest])), np.minimum(count, enough))


def _square(workspace: Workspace, chunk: Subset) -> Subset:
    """Passes are chosen for squares of a fixed size, so that the chunks' size has no say."""
    square = chunk.window.aligned(choosing_side(workspace.plan.tile))
    return Subset(chunk.period, square.overlap(workspace.plan.window) or chunk.window)


@lru_cache(maxsize=16)
def _for_square(workspace: Workspace, square: Subset, enough: int) -> Choice:
    mask, numbers = make_mask(workspace, square), list(workspace.passes.touching(square))
    rows, cols = square.window.shape
    bits = np.empty((len(numbers), -(-rows * cols // 8)), np.uint8)
    for place in range(len(numbers)):
        bits[place] = np.packbits(clear_pixels(mask, place, square.window))
    order, quota = choose(bits, rows * cols, enough)
    return Choice([numbers[place] for place in order], quota.reshape(rows, cols))


def choice_for(workspace: Workspace, chunk: Subset, enough: int) -> Choice:
    """With the passes by their numbers. Some of them may touch the square and not the chunk."""
    square = _square(workspace, chunk)
    with workspace.store.lock(mask_key(workspace, square)):
        order, quota = _for_square(workspace, square, enough)
    return Choice(order, quota[chunk.window.within(square.window)])


def choice_identity(workspace: Workspace, chunk: Subset, enough: int) -> Any:
    """All that the choice depends on. JSON-like."""
    return "enough", _VERSION, enough, mask_key(workspace, _square(workspace, chunk))
