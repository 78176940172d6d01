"""``--mask auto``: a network that sees each pass beside its history. See docs/auto-mask.md.

``cells`` reads each pass coarsely, and ``history`` says what the ground looked like before and
after it. ``inputs`` turns these into planes for ``network``, ``mask`` corrects its answer for haze
and snow, and ``chances`` turns that into the classes of pixels. ``training`` makes the weights.
``--mask temporal`` is the comparison with history alone.
"""

from collections.abc import Callable

from cloudfree.methods.masks import Mask, MaskSetup
from cloudfree.models.auto.mask import auto
from cloudfree.models.auto.temporal import temporal

__all__ = ["HISTORY_MASKS"]

HISTORY_MASKS: dict[str, Callable[[MaskSetup], Mask]] = {"auto": auto, "temporal": temporal}
