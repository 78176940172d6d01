"""Fitting the job's classifier on confident cells, and letting it decide the doubtful ones."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.masks import Mask, MaskSetup, Tile
from cloudfree.masks.quality import QualityMask, own_quality
from cloudfree.models.auto.cells import BLUE, QUALITY, WHOLE, Cells, HistoryMask
from cloudfree.models.auto.cues import Available, Cues, Ground, gather_cues
from cloudfree.rasters.kernels import look_up
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.store import Record

# Scores outside these are confident: they are the labels, which the classifier does not overrule.
_SURELY_NOT, _SURELY = 0.5, 1.5
_SAMPLES = 4000  # of each label
_FEWEST = 50
_PENALTY = 0.01
_SAMPLE_CELLS = 2 * 256**2

#: Set on a faint cloud or shadow that is kept, because every other pass is worse there.
_LAST_RESORT = 0x40
_FAINT, _DARK = 2.2, 1500
_KEPT = np.array(
    [CLEAR if code != NO_CLASS and code & _LAST_RESORT else code for code in range(256)], np.uint8
)


class Fit(Record):
    """The job's ground, and logistic weights (intercept last) where both labels were found."""

    ground: Ground
    cloud: tuple[float, ...] | None = None
    shadow: tuple[float, ...] | None = None


def _logistic(features: np.ndarray, labels: np.ndarray) -> tuple[float, ...]:
    """Ridge logistic regression by Newton's method, faster than scikit-learn can be imported."""
    x = np.column_stack([features, np.ones(len(features))])
    share = np.where(labels, 0.5 / labels.sum(), 0.5 / (~labels).sum())
    weights = np.zeros(x.shape[1])
    for _ in range(12):
        p = (1 + np.tanh(x @ weights / 2)) / 2
        curvature = (x.T * (share * p * (1 - p))) @ x + _PENALTY * np.eye(len(weights))
        weights -= np.linalg.solve(curvature, x.T @ (share * (p - labels)) + _PENALTY * weights)
    return tuple(np.round(weights, 4).tolist())  # rounded, so that another BLAS gives the same


def _questions(cues: Cues) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For cloud and for shadow: the score, and the cells of which the question is asked."""
    open_ground = cues.seen & ~cues.snow
    return {
        "cloud": (cues.cloud, open_ground),
        "shadow": (cues.shadow, open_ground & ~cues.water & (cues.cloud <= 1)),
    }


def _refined(cues: Cues, question: str, weights: Sequence[float] | None) -> np.ndarray:
    score, asked = _questions(cues)[question]
    if weights is None:
        return score
    doubtful = np.flatnonzero(asked & (score > _SURELY_NOT) & (score < _SURELY))
    logit = (
        sum(
            each.ravel()[doubtful] * weight
            for each, weight in zip(cues.features, weights[:-1], strict=True)
        )
        + weights[-1]
    )
    refined = score.copy()
    refined.ravel()[doubtful] = (score.ravel()[doubtful] + 1 + logit / 3) / 2
    return refined


class AutoMask(HistoryMask):
    """Evidence is each cell's class, with ``_LAST_RESORT`` where it is kept all the same."""

    name, learns = "auto", True

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self._available = Available(
            nir=str(cells.planes[3]).startswith("nir"),
            swir=bool(cells.planes[4]),
            cirrus=bool(cells.planes[5]),
            quality=bool(cells.quality),
            averaged=cells.cell > 1,
        )

    def fit(self, tiles: Sequence[Tile]) -> Any:
        side = int((_SAMPLE_CELLS / max(len(tiles), 1)) ** 0.5)
        stacks = [_middle(tile.history(), side) for tile in tiles]
        ground, random = Ground.of(stacks), np.random.default_rng(0)
        # By question and label: features, each row with the number of cells that it stands for.
        drawn: dict[tuple[str, bool], list[tuple[np.ndarray, float]]] = {}
        for tile, cells in zip(tiles, stacks, strict=True):
            for cues in filter(None, gather_cues(cells, tile.days, self._available, ground)):
                for question, (score, asked) in _questions(cues).items():
                    for label, sure in ((True, score >= _SURELY), (False, score <= _SURELY_NOT)):
                        if (found := np.flatnonzero(asked & sure)).size:
                            taken = random.choice(
                                found,
                                min(found.size, _SAMPLES // min(len(cells), 16)),
                                replace=False,
                            )
                            rows = np.column_stack([each.ravel()[taken] for each in cues.features])
                            drawn.setdefault((question, label), []).append(
                                (rows, found.size / len(rows))
                            )
        weights = {}
        for question in ("cloud", "shadow"):
            pools = [drawn.get((question, label), []) for label in (True, False)]
            if all(sum(len(rows) for rows, _ in pool) >= _FEWEST for pool in pools):
                features = np.concatenate([_resampled(pool, random) for pool in pools])
                weights[question] = _logistic(features, np.arange(2 * _SAMPLES) < _SAMPLES)
        return Fit(ground=ground, **weights).model_dump()

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[np.ndarray]:
        fit, cells = Fit.model_validate(tile.fitted), tile.history()
        classes = cells[:, QUALITY].astype(np.uint8)
        least = np.full(cells.shape[2:], np.inf, np.float32)
        best = np.zeros(cells.shape[2:], np.intp)
        covered = np.zeros(cells.shape[2:], bool)
        for place, cues in enumerate(gather_cues(cells, tile.days, self._available, fit.ground)):
            if cues is None:
                continue
            cloud, shadow = _refined(cues, "cloud", fit.cloud), _refined(cues, "shadow", fit.shadow)
            own = classes[place]
            own[:] = CLEAR
            for code, where in (
                (WATER, cues.water),
                (SNOW, cues.snow),
                (SHADOW, shadow > 1),
                (THIN_CLOUD, cloud > 1),
                (CLOUD, cloud > 2),
                (NO_CLASS, ~cues.seen),
            ):
                np.putmask(own, where, code)
            whole = cues.seen & (cells[place, WHOLE] > 0)
            covered |= whole & (cloud <= 1) & (shadow <= 1)
            contamination = np.maximum(cloud, np.float32(1.5) * shadow)
            if self._available.quality:
                # Dark ground that the quality layer passes is better than a hole.
                passed = (cells[place, QUALITY] == CLEAR) & (cells[place, BLUE] < _DARK)
                np.minimum(contamination, 2 + contamination / 100, out=contamination, where=passed)
            better = whole & (contamination < least)
            np.putmask(least, better, contamination)
            np.putmask(best, better, place)
        if len(cells) >= 3:
            rows, cols = np.nonzero(~covered & (least < _FAINT))
            classes[best[rows, cols], rows, cols] |= _LAST_RESORT
        return iter(classes[list(places)])

    def label(self, evidence: np.ndarray) -> np.ndarray:
        return look_up(_KEPT, evidence)

    def describe(self, evidence: np.ndarray) -> np.ndarray:
        return np.where(evidence == NO_CLASS, evidence, evidence & (_LAST_RESORT - 1))


def _middle(cells: np.ndarray, side: int) -> np.ndarray:
    top, left = (max((size - side) // 2, 0) for size in cells.shape[2:])
    return np.ascontiguousarray(cells[:, :, top : top + side, left : left + side])


def _resampled(pool: list[tuple[np.ndarray, float]], random: np.random.Generator) -> np.ndarray:
    chance = np.concatenate([np.full(len(rows), weight) for rows, weight in pool])
    return np.concatenate([rows for rows, _ in pool])[
        random.choice(len(chance), _SAMPLES, p=chance / chance.sum())
    ]


def auto(setup: MaskSetup) -> Mask:
    """Uses whichever of the bands and the quality layer most scenes have."""
    quality = own_quality(setup)
    if setup.usual & {"blue", "green", "red"}:
        return AutoMask(
            Cells(
                setup.usual,
                quality if quality and quality.name in setup.usual else None,
                setup.metres,
            )
        )
    if quality is None:
        raise InputError(
            "--mask auto needs a visible band or a quality layer, and these scenes have only "
            f"{', '.join(sorted(setup.layers))}. Give --mask none to use every pixel."
        )
    setup.notes.append(
        f"The scenes have no visible band, so --mask auto goes by {quality.name} alone."
    )
    return QualityMask("auto", quality)
