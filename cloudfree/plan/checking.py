"""The one step that opens every scene: where it lies, and what its values mean."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from cloudfree import checks
from cloudfree.checks import Case, Reading
from cloudfree.errors import OutageError
from cloudfree.geo.extent import Extent
from cloudfree.plan import inputs
from cloudfree.sensors.scene import Scene, Skipped
from cloudfree.store import Record
from cloudfree.text.locations import is_url

#: A dry run opens this many remote scenes, from all over its dates, and reads their last overviews.
DRY_RUN_SCENES = 16
#: Local scenes of other days that are asked too, where a job has too few to judge a doubt by.
_WITNESSES = 8
_UNOPENED = "The files were not opened for this search. A run checks them all."


class Decision(Record):
    """How some scenes are read, and why."""

    text: str
    scenes: int
    #: The id of the first of them.
    example: str


@dataclass
class Checked:
    """What came of the check. ``found`` has each scene as it is to be read, or why it is not."""

    found: list[Scene | Skipped] = field(default_factory=list)
    extents: dict[str, Extent] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)
    #: The faults that a flag would mend.
    questions: list[Skipped] = field(default_factory=list)


def _is_remote(scene: Scene) -> bool:
    return any(is_url(asset.href) for asset in scene.assets.values())


def check_scenes(
    scenes: Sequence[Scene],
    bands: Sequence[str],
    reading: Reading,
    others: Sequence[Scene] = (),
    most_remote: int | None = None,
) -> Checked:
    """Open and check the scenes, placing each by the finest of ``bands``.

    With ``most_remote``, the remote scenes beyond that many are believed, as are those that fail.
    """
    remote = [scene.id for scene in scenes if _is_remote(scene)]
    step = -(-len(remote) // most_remote) if most_remote and remote else 1
    unopened = set(remote) - set(remote[::step] if most_remote != 0 else ())

    def opened(scene: Scene) -> tuple[Case | Scene | Skipped, Extent | None]:
        believed = inputs.believed(scene, bands) if most_remote is not None else None
        if believed is None:
            return looked_at(scene, None)
        if scene.id not in unopened:
            with suppress(OutageError):
                return looked_at(scene, believed)
        return scene, believed

    def looked_at(
        scene: Scene, believed: Extent | None
    ) -> tuple[Case | Scene | Skipped, Extent | None]:
        read = {name: scene.assets[name] for name in reading.layers}
        versioned = inputs.with_versions(scene.model_copy(update={"assets": read}), reading.store)
        versioned = versioned.model_copy(update={"assets": scene.assets | versioned.assets})
        located, extent = inputs.locate(
            versioned, bands, reading.store, tries=1 if believed else inputs.ATTEMPTS
        )
        if isinstance(located, Skipped):
            return (scene, believed) if believed else (located, None)
        own = replace(reading, metres=float("inf")) if believed else reading
        return checks.open_case(located, own), extent

    results = inputs.for_each(scenes, opened, reading.store.limits)
    cases = [each for each, _ in results if isinstance(each, Case)]
    checks.settle([*cases, *_witnesses(cases, others, reading)], reading.stated)
    result, said = Checked(), defaultdict(list)
    for scene, (each, extent) in zip(scenes, results, strict=True):
        found = checks.checked(each) if isinstance(each, Case) else each
        result.found.append(found)
        if isinstance(found, Skipped):
            result.questions += [found] * (isinstance(each, Case) and each.needs_flag)
            continue
        assert extent is not None
        result.extents[scene.id] = extent
        texts = (
            checks.decisions(each, list(reading.layers)) if isinstance(each, Case) else [_UNOPENED]
        )
        for text in texts:
            said[text].append(scene.id)
    result.decisions = [
        Decision(text=text, scenes=len(ids), example=ids[0]) for text, ids in said.items()
    ]
    return result


def _witnesses(cases: Sequence[Case], others: Sequence[Scene], reading: Reading) -> list[Case]:
    if not cases or len(cases) >= _WITNESSES or not cases[0].scene.plain:
        return []
    usable = [s for s in others if not _is_remote(s) and s.assets.keys() >= set(reading.layers)]
    nearest = sorted(usable, key=lambda scene: abs(scene.time - cases[0].scene.time))
    return [checks.open_case(scene, reading) for scene in nearest[: _WITNESSES - len(cases)]]
