"""Drawing balanced samples, and holding whole passes or blocks out for testing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.models.contract import UNLABELLED, Samples
from cloudfree.sensors.units import NODATA

TEST_SHARE = 0.3
_MARGIN = 16
_PATCH_BYTES = 96 * 2**20
_TEST_PIXELS = 250_000


@dataclass(frozen=True)
class LabelledWindow:
    """Part of a labelled image. It is read when it is needed, and not kept."""

    #: The number of the pass that it is of, or for land cover that of the span of dates.
    number: int
    window: Window
    #: int16 (rows, columns) for ``window``, or None.
    labels: Callable[[], np.ndarray | None]
    #: int16 (band, rows, columns) for any window.
    image: Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Split:
    """Which passes or square blocks are held out."""

    by_pass: bool
    block: int
    held_out: frozenset[Hashable]
    #: The classes that lie in one pass or block alone, and so cannot be on both sides.
    unsplit: tuple[int, ...] = ()

    def group(self, number: int, block: Window) -> Hashable:
        return number if self.by_pass else (block.top // self.block, block.left // self.block)


def block_size(image: Window) -> int:
    """64 pixels, or less for an image that would otherwise have too few blocks to share out."""
    return max((size for size in (8, 16, 32, 64) if 5 * size <= max(image.shape)), default=4)


def _blocks(
    labelled: LabelledWindow, labels: np.ndarray, size: int
) -> Iterator[tuple[Window, np.ndarray]]:
    for block in labelled.window.squares(size):
        own = labels[block.within(labelled.window)]
        if own.max() != UNLABELLED:
            yield block, own


def choose_split(windows: Sequence[LabelledWindow], by_pass: bool, block: int, seed: int) -> Split:
    """Hold out about three tenths of each class, the rarest class first."""
    split = Split(by_pass, block, frozenset())
    groups: dict[Hashable, Counter[int]] = defaultdict(Counter)
    for labelled in windows:
        if (labels := labelled.labels()) is not None:
            for window, own in _blocks(labelled, labels, block):
                codes, sizes = np.unique(own[own != UNLABELLED], return_counts=True)
                groups[split.group(labelled.number, window)].update(
                    dict(zip(codes.tolist(), sizes.tolist(), strict=True))
                )
    total: Counter[int] = sum(groups.values(), Counter())
    spread = Counter(code for counts in groups.values() for code in counts)
    names = list(groups)
    shuffled = [names[at] for at in np.random.default_rng(seed).permutation(len(names))]
    held: set[Hashable] = set()
    taken: Counter[int] = Counter()
    for code in sorted(total, key=lambda code: (spread[code], code)):
        for name in shuffled:
            counts = groups[name]
            if taken[code] >= TEST_SHARE * total[code]:
                break
            # No class may lose most of its pixels, unless this is the only way to test one.
            limit = 0.6 if taken[code] else 0.999
            if (
                name not in held
                and code in counts
                and all(taken[c] + n <= limit * total[c] for c, n in counts.items())
            ):
                held.add(name)
                taken.update(counts)
    return Split(
        by_pass, block, frozenset(held), tuple(code for code in sorted(total) if not taken[code])
    )


class _Reservoir:
    """Keeps the rows with the lowest random keys: a fair sample of all that were added."""

    def __init__(self, size: int) -> None:
        self.size, self.parts = size, list[tuple[np.ndarray, ...]]()
        self.limit = 1.0

    def add(self, keys: np.ndarray, *columns: np.ndarray) -> None:
        self.parts.append((keys, *columns))
        if sum(len(part[0]) for part in self.parts) > 1.25 * self.size:
            self.rows()

    def rows(self) -> tuple[np.ndarray, ...]:
        merged = [np.concatenate(column) for column in zip(*self.parts, strict=True)]
        kept = np.argsort(merged[0], kind="stable")[: self.size]
        self.parts = [tuple(column[kept] for column in merged)]
        if len(kept) == self.size:
            self.limit = float(merged[0][kept[-1]])
        return self.parts[0][1:]


@dataclass(frozen=True)
class Drawn:
    """Samples to train on, and held-out patches with the group that each is from."""

    train: Samples
    test: Samples
    test_groups: np.ndarray


def draw(
    windows: Sequence[LabelledWindow],
    split: Split,
    per_class: int,
    seed: int,
    names: Mapping[int, str],
) -> Drawn:
    """At most ``per_class`` training pixels of each class from each pass, in bounded memory."""
    pixels: dict[tuple[int, int], _Reservoir] = defaultdict(lambda: _Reservoir(per_class))
    patches: dict[bool, _Reservoir] = {}
    numbers = {name: number for number, name in enumerate(sorted(split.held_out, key=str))}
    for labelled in windows:
        if (labels := labelled.labels()) is None:
            continue
        random = np.random.default_rng(
            [seed, labelled.number, labelled.window.top % 2**31, labelled.window.left % 2**31]
        )
        around = labelled.window.aligned(split.block).grown(_MARGIN)
        image = labelled.image(around)
        own = image[:, *labelled.window.within(around)]
        labels = np.where(own[0] == NODATA, np.int16(UNLABELLED), labels)
        for block, block_labels in list(_blocks(labelled, labels, split.block)):
            group = split.group(labelled.number, block)
            frame = block.aligned(split.block).grown(_MARGIN)
            patch = image[None, :, *frame.within(around)]
            kept = patches.setdefault(
                group in numbers, _Reservoir(max(_PATCH_BYTES // patch.nbytes, 8))
            )
            if (key := random.random(1)) < kept.limit:
                framed = np.full((1, *frame.shape), UNLABELLED, np.int16)
                framed[0][block.within(frame)] = block_labels
                kept.add(key, patch.copy(), framed, np.array([numbers.get(group, -1)]))
            if group in numbers:
                block_labels[:] = UNLABELLED
        for code in np.unique(labels[labels != UNLABELLED]).tolist():
            found = own[:, labels == code].T
            pixels[labelled.number, code].add(
                random.random(len(found)), found, np.full(len(found), code, np.int16)
            )
    present = sorted({code for _, code in pixels})
    if len(present) < 2:
        found_names = ", ".join(names[code] for code in present) or "no class"
        raise InputError(
            f"The labels give {found_names} to train on, and at least two classes are needed."
        )
    if True not in patches:
        raise InputError(
            "The labels are too few or too close together to hold any "
            f"{'pass' if split.by_pass else 'block'} out for testing. Label more places."
        )
    drawn = [pixels[key].rows() for key in sorted(pixels)]
    train = Samples(
        *(np.concatenate(column) for column in zip(*drawn, strict=True)), *patches[False].rows()[:2]
    )
    images, labels, groups = patches[True].rows()
    enough = np.searchsorted(np.cumsum((labels != UNLABELLED).sum(axis=(1, 2))), _TEST_PIXELS) + 1
    images, labels = images[:enough], labels[:enough]
    known = labels != UNLABELLED
    test = Samples(np.moveaxis(images, 1, -1)[known], labels[known], images, labels)
    return Drawn(train, test, np.broadcast_to(groups[:enough, None, None], known.shape)[known])


def predict_patches(
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray], samples: Samples
) -> np.ndarray:
    """A prediction for each labelled pixel, made on the patches laid end to end."""
    _, bands, _, side = samples.patches.shape
    image = np.moveaxis(samples.patches, 1, 0).reshape(bands, -1, side)
    return predict(image, samples.patch_labels.reshape(-1, side) != UNLABELLED)
