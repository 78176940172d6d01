"""Masks against reference labels, or against each other."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from cloudfree.accuracy.scores import confusion, scores, withheld
from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.io.folder import Folder
from cloudfree.io.locations import file_name, join
from cloudfree.io.store import Store
from cloudfree.jobs.assessment import Assessment
from cloudfree.methods.masks.cleanup import grow
from cloudfree.models.labels import Labels, label_hashes, open_labels
from cloudfree.models.modelfile import ModelMask
from cloudfree.outputs.cog import Layout
from cloudfree.outputs.findings import Figure, Findings, Table, score_tables
from cloudfree.outputs.layers import write_layer
from cloudfree.outputs.pictures import Thumbnail
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.steps.masking import Masks
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.plan import Plan
from cloudfree.steps.tiling import Subset

#: Masks differ in which other classes they know, so all are scored on these three.
_NAMES = {CLEAR: "clear", CLOUD: "cloud", SHADOW: "shadow"}
_MERGED = np.arange(256, dtype=np.uint8)
_MERGED[[THIN_CLOUD, SNOW, WATER]] = CLOUD, CLEAR, CLEAR
_EDGE = 2  # pixels
_MOST_MAPS = 12

#: uint8 classes, from a subset and a pass's number.
Side = Callable[[Subset, int], np.ndarray]


def _label_side(plan: Plan, labels: Labels) -> Side:
    def read(subset: Subset, number: int) -> np.ndarray:
        found = labels.read(plan.passes[number].time.date(), subset.window)
        return (
            np.full(subset.window.shape, NO_CLASS, np.uint8)
            if found is None
            else found.astype(np.uint8)
        )

    return read


class _Pair:
    """Adds up the counts while the maps of disagreement are written."""

    def __init__(self, passes: PassIndex, sides: tuple[Side, Side]) -> None:
        self._passes, self._sides = passes, sides
        self.matrix = np.zeros((len(_NAMES), len(_NAMES)), np.int64)
        #: Pixels that agree and that differ, away from the edge of snow and along it.
        self.by_snow = np.zeros((2, 2), np.int64)

    def disagreement(self, number: int, thumbnail: Thumbnail, chunk: Window) -> np.ndarray:
        around = chunk.grown(_EDGE)
        own, touches = chunk.within(around), number in self._passes.touching(Subset(0, chunk))
        if not touches:
            return np.full((1, *chunk.shape), NO_CLASS, np.uint8)
        both = [side(Subset(0, around), number) for side in self._sides]
        snow = (both[0] == SNOW) | (both[1] == SNOW)
        seen = (both[0] != NO_CLASS) & (both[1] != NO_CLASS)
        ground = ~snow & seen & ((_MERGED[both[0]] == CLEAR) | (_MERGED[both[1]] == CLEAR))
        edge = (grow(snow, _EDGE, (1, 1)) & grow(ground, _EDGE, (1, 1)))[own]
        reference, found, seen = _MERGED[both[0][own]], _MERGED[both[1][own]], seen[own]
        self.matrix += confusion(reference, found, list(_NAMES))
        self.by_snow += np.bincount(
            2 * edge[seen] + (reference != found)[seen], minlength=4
        ).reshape(2, 2)
        cases = [~seen, reference == found, reference == CLEAR, found == CLEAR]
        codes = np.select(cases, [NO_CLASS, 0, 1, 2], 3).astype(np.uint8)[None]
        thumbnail.add(chunk, np.where(codes == NO_CLASS, -1, codes.astype(np.int16)))
        return codes


def _compare(
    plan: Plan,
    masks: Masks,
    out: Folder,
    stem: str,
    names: tuple[str, str],
    sides: tuple[Side, Side],
    numbers: list[int],
) -> tuple[dict[str, Any], list[Figure]]:
    pair = _Pair(masks.passes, sides)
    legend = [
        (0, "#e6e9ec", "agree"),
        (1, "#d95f02", f"only {names[1]} rejects"),
        (2, "#1b6ca8", f"only {names[0]} rejects"),
        (3, "#8e44ad", "cloud or shadow"),
    ]
    layout = Layout(
        ["disagreement"],
        "uint8",
        NO_CLASS,
        averaged=False,
        colours={code: colour for code, colour, _ in legend},
    )
    maps, figures = [], list[Figure]()
    for place, number in enumerate(numbers, start=1):
        day, thumbnail = plan.passes[number].time.date(), Thumbnail(plan.window, 1, -1, "int16")
        read = partial(pair.disagreement, number, thumbnail)
        written = write_layer(
            out, f"{stem}_{place}_{day}", plan, layout, masks.tiling.chunk_windows, read
        )
        maps.append({"date": day.isoformat(), "image": join(out.url, written.name)})
        figures.append(Figure(f"{names[1]} against {names[0]}, {day}", thumbnail.values[0], legend))
        figures = sorted(figures, key=lambda each: -(each.values > 0).sum())[:2]
    if not pair.matrix.any():
        raise InputError(f"{names[0]} and {names[1]} have no classified pixel in common.")
    away, along = (
        float(differ / (agree + differ)) if agree + differ else None
        for agree, differ in pair.by_snow
    )
    edges = {
        "pixels": int(pair.by_snow[1].sum()),
        "disagreement": along,
        "disagreement_elsewhere": away,
    }
    return {
        "reference": names[0],
        "mask": names[1],
        **scores(pair.matrix, list(_NAMES.values())),
        "snow_edges": edges,
        "maps": maps,
    }, figures


def _trained_on_reference(masks: Masks, job: Assessment, names: list[str]) -> list[str]:
    """The names of the model files that learned from what they are now scored against."""
    models = {
        name: mask
        for name, mask in zip(names, masks.used, strict=True)
        if isinstance(mask, ModelMask)
    }
    if not job.reference or not models:
        return []
    labels = masks.used[0].name if job.reference_mask else file_name(job.reference)
    hashes = label_hashes(
        labels, None if job.reference_mask else job.reference, masks.passes.scenes
    )
    return [name for name, mask in models.items() if mask.manifest.learned_from(labels, hashes)]


def compare_masks(plan: Plan, masks: Masks, store: Store, job: Assessment, out: Folder) -> Findings:
    """Score each mask against the reference, or with none, each pair of masks."""
    notes = list(plan.warnings)
    names = [file_name(name) for name in plan.job.mask]
    sides: list[tuple[str, Side]] = [
        (name, masks.with_others([mask]).classes)
        for name, mask in zip(names, masks.used, strict=True)
    ]
    numbers = [n for n in plan.periods[0].passes if masks.passes.scenes_of(n)]
    measure = "agreement"
    if job.reference and not job.reference_mask:
        labels = open_labels(
            job.reference, plan.grid, plan.window, store, job.label_field, job.labels_crs
        )
        days = [plan.passes[n].time.date() for n in numbers]
        notes += labels.notes + labels.check_dates(days)
        numbers = [n for n, day in zip(numbers, days, strict=True) if labels.dates & {None, day}]
        sides = [(file_name(job.reference), _label_side(plan, labels)), *sides]
        measure = "accuracy"
    trained = _trained_on_reference(masks, job, names)
    notes += [
        f"{name} was trained on {file_name(job.reference or '')}, so it gets no score against "
        "labels that it has seen. Give a --reference that it was not trained on."
        for name in trained
    ]
    pairs = (
        [(sides[0], other) for other in sides[1:]]
        if job.reference
        else list(combinations(sides, 2))
    )
    results, findings = [], Findings("Cloud masks compared", "", {}, warnings=notes)
    for place, (one, other) in enumerate(pairs, start=1):
        result, figures = _compare(
            plan,
            masks,
            out,
            f"disagreement{place}",
            (one[0], other[0]),
            (one[1], other[1]),
            numbers,
        )
        result = withheld(result) if other[0] in trained else result
        results.append(result | {"measure": measure, "own_labels": other[0] in trained})
        findings.tables += score_tables(f"pair{place}", f"{other[0]} against {one[0]}", result)
        findings.figures = [*findings.figures, *figures][:_MOST_MAPS]
    rows = [
        {
            "mask": each["mask"],
            "against": each["reference"],
            f"overall {measure}": each["overall_accuracy"],
            "balanced": each["balanced_accuracy"],
            "kappa": each["kappa"],
        }
        | {f"{name} F1": each["classes"][name]["f1"] for name in ("cloud", "shadow")}
        | {
            "differ at snow edges": each["snow_edges"]["disagreement"],
            "differ elsewhere": each["snow_edges"]["disagreement_elsewhere"],
        }
        for each in results
    ]
    best = max(results, key=lambda each: (not each["own_labels"], each["kappa"] or 0))
    findings.tables.insert(0, Table("masks", "Scores", rows))
    findings.headline = "No mask has a score, since each was trained on these labels."
    if not best["own_labels"]:
        findings.headline = (
            f"The highest {measure} is {best['mask']}'s with {best['reference']}: "
            f"{best['overall_accuracy']:.1%}, kappa {best['kappa'] or 0:.3f}."
        )
    findings.summary = {"comparisons": results}
    return findings
