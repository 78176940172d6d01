"""``--mask auto``, which learns from the job's own scenes. docs/masks.md has the method.

``cells`` reduces each pass, ``history`` says what the ground usually looks like, ``cues`` scores
each cell against that, and ``mask`` fits a classifier to the scores. ``--mask temporal`` is the
comparison with history alone.
"""

from collections.abc import Callable

from cloudfree.masks import Mask, MaskSetup
from cloudfree.models.auto.mask import auto
from cloudfree.models.auto.temporal import temporal

__all__ = ["HISTORY_MASKS"]

HISTORY_MASKS: dict[str, Callable[[MaskSetup], Mask]] = {"auto": auto, "temporal": temporal}
