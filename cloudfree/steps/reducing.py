"""Taking all that is needed from a chunk's stacks, each of which is there only for a moment."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cloudfree.rules import Rule
from cloudfree.sensors.scene import Pass
from cloudfree.steps.sample import SampleLayout
from cloudfree.steps.stacking import PassReader, StackRows, read_stacks
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace

#: By name. The last axis of each is the pixel.
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Reduction:
    """A chunk before its gaps are filled."""

    #: The passes that were read, and the ids of their scenes.
    numbers: list[int]
    scenes: list[str]
    #: By scene id, its clear observations.
    given: Counter[str]
    #: uint16 (pixel,): the number of clear observations.
    count: np.ndarray
    #: By rule: ``values`` and any ``deviations`` or ``formulas`` as in ``Reduced``, and from a
    #: selector ``source``, int16 places in ``scenes`` or -1.
    products: dict[str, Arrays]
    #: A few small patches of the stack, so that assessing it needs no second read.
    sample: Arrays
    #: As in ``StackRows``.
    water: tuple[np.ndarray, np.ndarray] | None


def _product(rule: Rule, strip: StackRows, passes: Sequence[Pass]) -> Arrays:
    reduced = rule.reduce(strip.stack)
    arrays = {"values": reduced.values}
    if reduced.picked is not None:
        firsts = np.cumsum([0, *(len(each.scenes) for each in passes)], dtype=np.int16)
        firsts[-1] = -1
        arrays["source"] = source = firsts.take(reduced.picked)
        for place in (place for place, each in enumerate(passes) if len(each.scenes) > 1):
            source += (reduced.picked == place) * (strip.origins[place].astype(np.int16) - 1)
    if reduced.deviations is not None:
        arrays["deviations"] = reduced.deviations
    if reduced.formulas is not None:
        arrays["formulas"] = reduced.formulas
    return arrays


def _sample(layout: SampleLayout, strip: StackRows) -> Arrays:
    rows, cols = layout.pixels_in(strip.window)
    at = strip.window.places(rows, cols)
    return {"places": np.stack([rows, cols]), "values": strip.stack.values.take(at, axis=2)}


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _all_joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Arrays:
    return {name: _joined([part[name] for part in parts]) for name in parts[0]}


def reduce_chunk(
    workspace: Workspace, chunk: Subset, rules: Sequence[Rule], read: PassReader | None = None
) -> Reduction:
    """Read the chunk once, for all of these rules."""
    touching, given = workspace.passes.touching(chunk), Counter[str]()
    counts, samples, waters, products = [], [], [], defaultdict(list)
    for strip in read_stacks(workspace, chunk, read):
        passes = [touching[number] for number in strip.numbers]
        for each, origin in zip(passes, strip.origins, strict=True):
            for own, scene in enumerate(each.scenes, start=1):
                given[scene.id] += int(np.count_nonzero(origin == own))
        for rule in rules:
            products[rule.name].append(_product(rule, strip, passes))
        counts.append(strip.stack.count)
        samples.append(_sample(workspace.sample, strip))
        waters += [strip.water] if strip.water else []
    water = [_joined(each) for each in zip(*waters, strict=True)]
    return Reduction(
        strip.numbers,
        [scene.id for each in passes for scene in each.scenes],
        given,
        _joined(counts),
        {name: _all_joined(parts) for name, parts in products.items()},
        _all_joined(samples),
        (water[0], water[1]) if water else None,
    )
