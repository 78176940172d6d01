"""``--mask auto``: a mask that learns from the job's own scenes. docs/masks.md has the method."""

from cloudfree.models.auto.mask import auto

__all__ = ["auto"]
