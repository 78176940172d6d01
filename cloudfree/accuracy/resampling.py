"""Intervals and paired tests by whole blocks, since neighbouring pixels are not independent."""

from collections.abc import Sequence

import numpy as np

from cloudfree.accuracy.scores import confusion, kappa

_DRAWS = 2000


def block_intervals(
    reference: np.ndarray, found: np.ndarray, groups: np.ndarray, codes: Sequence[int]
) -> dict[str, list[float] | None]:
    """95% bootstrap intervals of overall accuracy and kappa. None with a single block."""
    blocks = np.array(
        [
            confusion(reference[groups == each], found[groups == each], codes)
            for each in np.unique(groups)
        ]
    )
    if len(blocks) < 2:
        return {"overall_accuracy": None, "kappa": None}
    times = np.random.default_rng(0).multinomial(
        len(blocks), np.full(len(blocks), 1 / len(blocks)), _DRAWS
    )
    matrices = np.tensordot(times, blocks, 1)
    drawn = {
        "overall_accuracy": np.trace(matrices, axis1=1, axis2=2) / matrices.sum(axis=(1, 2)),
        "kappa": [value for value in map(kappa, matrices) if value is not None] or [0],
    }
    return {name: np.percentile(values, [2.5, 97.5]).tolist() for name, values in drawn.items()}


def paired_p(one_right: np.ndarray, other_right: np.ndarray, groups: np.ndarray) -> float:
    """The chance of so large a lead in accuracy if each block could as well favour either side."""
    lead = np.bincount(
        np.unique(groups, return_inverse=True)[1], one_right.astype(float) - other_right
    )
    signs = np.random.default_rng(0).choice([-1, 1], (5 * _DRAWS, len(lead)))
    return float((1 + (np.abs(signs @ lead) >= abs(lead.sum())).sum()) / (1 + len(signs)))
