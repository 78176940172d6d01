"""The work of each step, on one chunk or tile at a time: classify, mask, composite and train.

Each step stores what it makes, and makes whatever it needs and does not find. So a missing or
damaged object costs only its own work, whenever it goes missing.
"""

from cloudfree.steps.tiling import Batch, Subset
from cloudfree.steps.workspace import Workspace

__all__ = ["Batch", "Subset", "Workspace"]
