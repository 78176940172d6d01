"""``--mask auto``: a network that sees each pass beside its history. See docs/auto-mask.md.

``cells`` reads each pass coarsely, ``history`` says what the ground looked like before and after
it, and ``casting`` where its shadows should lie. ``inputs`` turns these into planes for
``network``, ``odds`` corrects its answer for haze and snow, and ``chances`` and ``edges`` turn
that into the classes of pixels. ``mask`` joins them up, and ``training`` makes the weights.
``--mask temporal`` is the comparison with history alone.
"""

from collections.abc import Callable

from cloudfree.methods.masks import Mask, MaskSetup
from cloudfree.models.auto.mask import auto
from cloudfree.models.auto.temporal import temporal

__all__ = ["HISTORY_MASKS"]

HISTORY_MASKS: dict[str, Callable[[MaskSetup], Mask]] = {"auto": auto, "temporal": temporal}
