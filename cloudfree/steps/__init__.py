"""The steps of a run, for one chunk at a time: classify, mask and composite.

Each step stores what it makes, and makes whatever it needs and does not find. So a missing or
damaged object costs only its own work, whenever it goes missing.
"""

from cloudfree.steps.workspace import Batch, Unit, Workspace

__all__ = ["Batch", "Unit", "Workspace"]
